// Asks the controller for its state twice a second, and sends it what the operator does.

import { call, hasToken, setToken } from "./api.js";
import { drawChart } from "./chart.js";
import { byId, html } from "./dom.js";
import { WavelengthGrid } from "./grid.js";
import { NetworkMap } from "./map.js";
import { showConnections, showEvents, showFigures, showOutages, words } from "./panels.js";
import { showSelection } from "./selection.js";

const INTERVAL_MS = 500;
const form = byId("connect");
let network, map, grid, state;
let selection = {};
let wake = () => {};

function alarm(text) {
  byId("alert").hidden = !text;
  byId("alert").textContent = text;
}

function tell(text, bad = false) {
  byId("outcome").textContent = text;
  byId("outcome").classList.toggle("bad", bad);
}

async function act(path, body, then) {
  try {
    then(await call(path, body));
  } catch (error) {
    tell(error.message, true);
  }
  wake();
}

// One thing is selected at a time. To select it again is to let it go.
function choose(kind, id) {
  selection = selection[kind] === id ? {} : { [kind]: id };
  wake();
}

const actions = {
  select: (id) => choose("selected", id),
  release: (id) => act("release", { connection_id: id }, () => tell(`Released ${id}.`)),
  setCut: (link, cut) => act(cut ? "cut" : "repair", { links: [link] }, () => tell(`${cut ? "Cut" : "Repaired"} ${link}.`)),
  setDrained: (link, drained) =>
    act(drained ? "drain" : "undrain", { link }, ({ moved, stuck }) =>
      tell(drained ? `Drained ${link}: ${moved} moved off, ${stuck} could not.` : `${link} is back in service.`, stuck > 0),
    ),
};

document.addEventListener("keydown", (event) => {
  if (event.target.matches("input, select")) return;
  if (event.key === "Escape") {
    selection = {};
    wake();
  } else if (event.key === "/") {
    event.preventDefault();
    byId("search").focus();
  }
});

for (const button of byId("zoom").children) button.addEventListener("click", () => map.zoom(Number(button.dataset.zoom)));

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const { source, destination, protection } = Object.fromEntries(new FormData(form));
  act("connect", { demand: { source, destination, protection: `PROTECTION_${protection.toUpperCase()}` } }, ({ connection, reason, description }) => {
    if (connection) selection = { selected: connection.id };
    tell(connection ? `Connected, as ${connection.id}.` : `Blocked: ${description || words(reason)}.`, !connection);
  });
});

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(event.target.elements.token.value.trim());
  event.target.reset();
  wake();
});

for (const id of ["search", "all-events", "both-measures"]) byId(id).addEventListener("input", () => wake());

function build(described) {
  network = described;
  document.title = `${network.name} · Twinpath`;
  document.querySelector("main").hidden = false;
  const names = network.nodes.map(({ id }) => id).sort((a, b) => a.localeCompare(b, undefined, { numeric: true }));
  for (const end of ["source", "destination"]) form.elements[end].replaceChildren(...names.map((name) => html("option", { value: name }, name)));
  form.elements.destination.value = names.at(-1);
  form.elements.protection.value = network.protection;
  map = new NetworkMap(byId("map"), network, (id) => choose("link", id));
  grid = new WavelengthGrid(byId("grid"), byId("grid-hint"), network);
}

async function refresh() {
  const query = new URLSearchParams({ ...selection, search: byId("search").value, ...(byId("all-events").checked && { all: 1 }) });
  const known = state?.topology;
  state = await call(`state?${query}`);
  if (!network) build(await call("network"));
  // A controller that has restarted or reloaded may have another topology.
  else if (state.topology !== known && JSON.stringify(await call("network")) !== JSON.stringify(network)) return location.reload();
  const { status } = state;
  byId("subtitle").textContent = `${network.name} · ${network.wavelengths} wavelengths · ${status.algorithm}${state.may_operate ? "" : " · read-only"}`;
  for (const control of form.elements) control.disabled = !state.may_operate;
  alarm(status.store_error ? `The store cannot be written: ${status.store_error}` : status.broker_connected ? status.plant_error && `Check the plant: ${status.plant_error}.` : "The controller has lost its broker.");
  showFigures(status);
  map.update(state);
  grid.update(state);
  drawChart(byId("chart"), state.history, state.marks);
  showConnections(state, actions.select);
  const bothMeasures = byId("both-measures").checked;
  byId("both-measures").parentElement.hidden = !status.plant_connected;
  showSelection(state, network, actions, bothMeasures);
  showOutages(state.outages, status, bothMeasures);
  showEvents(state.events);
}

for (;;) {
  const woken = new Promise((resolve) => (wake = resolve));
  let failure = null;
  try {
    if (!document.hidden || !network) await refresh();
  } catch (error) {
    failure = error;
  }
  const locked = failure?.status === 401;
  byId("sign-in").hidden = !locked;
  // What is no longer known must not look like a network that is up.
  document.body.classList.toggle("stale", Boolean(failure));
  byId("standby").hidden = !failure?.standby;
  if (failure?.standby) byId("subtitle").textContent = "Standing by";
  document.querySelector("main").hidden = !network || Boolean(failure?.standby);
  if (locked) alarm(hasToken() ? "That token is wrong." : "");
  else if (failure?.standby) {
    alarm("");
    byId("figures").replaceChildren();
  } else if (failure) alarm(failure.status ? failure.message : "The controller does not answer. What is shown may be out of date.");
  await Promise.race([woken, ...(locked ? [] : [new Promise((resolve) => setTimeout(resolve, INTERVAL_MS))])]);
}
