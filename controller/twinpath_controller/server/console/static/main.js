// Asks the controller for its state twice a second, and sends it what the operator does.

import { call, hasToken, setToken } from "./api.js";
import { drawChart } from "./chart.js";
import { byId, html } from "./dom.js";
import { WavelengthGrid } from "./grid.js";
import { NetworkMap } from "./map.js";
import { showConnections, showEvents, showFigures, showOutages, showSelection, words } from "./panels.js";

const INTERVAL_MS = 500;
const form = byId("connect");
let network, map, grid, state;
let selectedId = "";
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

const mayCut = () => state.may_operate && state.status.faults_allowed;

function toggleFibre(link) {
  if (!mayCut()) return;
  const repairing = state.cut.includes(link);
  act(repairing ? "repair" : "cut", { links: [link] }, () => tell(`${repairing ? "Repaired" : "Cut"} ${link}.`));
}

function select(id) {
  selectedId = id === selectedId ? "" : id;
  wake();
}

function release(id) {
  act("release", { connection_id: id }, () => tell(`Released ${id}.`));
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const { source, destination, protection } = Object.fromEntries(new FormData(form));
  act("connect", { demand: { source, destination, protection: `PROTECTION_${protection.toUpperCase()}` } }, ({ connection, reason }) => {
    selectedId = connection?.id ?? selectedId;
    tell(connection ? `Connected, as ${connection.id}.` : `Blocked: ${words(reason)}.`, !connection);
  });
});

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(event.target.elements.token.value.trim());
  event.target.reset();
  wake();
});

for (const id of ["search", "all-events"]) byId(id).addEventListener("input", () => wake());

function build(described) {
  network = described;
  document.title = `${network.name} · Twinpath`;
  document.querySelector("main").hidden = false;
  const names = network.nodes.map(({ id }) => id).sort((a, b) => a.localeCompare(b, undefined, { numeric: true }));
  for (const end of ["source", "destination"]) form.elements[end].replaceChildren(...names.map((name) => html("option", { value: name }, name)));
  form.elements.destination.value = names.at(-1);
  form.elements.protection.value = network.protection;
  map = new NetworkMap(byId("map"), network, toggleFibre);
  grid = new WavelengthGrid(byId("grid"), byId("grid-hint"), network);
}

async function refresh() {
  const query = new URLSearchParams({ selected: selectedId, search: byId("search").value, ...(byId("all-events").checked && { all: 1 }) });
  const epoch = state?.status.epoch;
  state = await call(`state?${query}`);
  if (!network) build(await call("network"));
  // A controller that has restarted may have another topology.
  else if (state.status.epoch !== epoch && JSON.stringify(await call("network")) !== JSON.stringify(network)) location.reload();
  const { status } = state;
  byId("subtitle").textContent = `${network.name} · ${network.wavelengths} wavelengths · ${status.algorithm}${state.may_operate ? "" : " · read-only"}`;
  byId("map-hint").textContent = `${mayCut() ? "Click a fibre to cut or repair it. " : ""}Ctrl+scroll zooms.`;
  for (const control of form.elements) control.disabled = !state.may_operate;
  alarm(status.store_error ? `The store cannot be written: ${status.store_error}` : status.broker_connected ? "" : "The controller has lost its broker.");
  showFigures(status);
  map.update(state, mayCut());
  grid.update(state);
  drawChart(byId("chart"), state.history);
  showConnections(state, select);
  showSelection(state.selected, state.may_operate, release);
  showOutages(state.outages, status);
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
  if (locked) alarm(hasToken() ? "That token is wrong." : "");
  else if (failure) alarm(failure.status ? failure.message : "The controller does not answer. What is shown may be out of date.");
  await Promise.race([woken, ...(locked ? [] : [new Promise((resolve) => setTimeout(resolve, INTERVAL_MS))])]);
}
