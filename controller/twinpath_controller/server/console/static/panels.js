// The parts of the page that are text: the figures and the lists.

import { byId, html, percent, refill } from "./dom.js";

export const stateLabel = (state) => html("span", { class: `state ${state}` }, state);
const note = (text) => html("li", { class: "hint" }, text);
export const words = (name) => name.replaceAll("_", " ");
export const duration = (seconds) => (seconds < 1 ? `${(1000 * seconds).toFixed(1)} ms` : `${seconds.toFixed(1)} s`);

export function showFigures(status) {
  const offered = status.routed_count + status.blocked_count;
  const outOf = (total, missing) => [`${total - missing.length} / ${total}`, missing.length ? "fault" : ""];
  const figures = [
    ["Blocking since start", offered ? percent(status.blocked_count / offered) : "–"],
    ["Requests", offered.toLocaleString("en")],
    ["Up", status.up_count],
    ["Degraded", status.degraded_count, status.degraded_count ? "fault" : ""],
    ["Down", status.down_count, status.down_count ? "fault" : ""],
    ["Links", ...outOf(status.link_count, status.down_links)],
    ["Agents", ...outOf(status.node_count, status.offline_nodes)],
  ];
  refill(byId("figures"), figures, () =>
    figures.map(([name, value, tone = ""]) => html("div", { class: tone }, html("dt", {}, name), html("dd", {}, String(value)))),
  );
}

// Rows are kept and updated, not rebuilt, so that a click lands even while traffic changes the list.
const rows = new Map();

export function showConnections(state, onSelect) {
  const list = byId("connections");
  const wanted = state.connections.map((connection) => {
    const { id, source, destination, protection, active } = connection;
    if (!rows.has(id)) rows.set(id, html("li", {}, html("button", { "data-id": id, title: id, onclick: () => onSelect(id) })));
    const button = rows.get(id).firstChild;
    button.setAttribute("aria-pressed", id === state.selected?.id);
    refill(button, connection, () => [
      html("span", { class: "id" }, html("bdi", {}, id)),
      html("span", { class: "ends" }, `${source} – ${destination}`),
      html("span", { class: "hint" }, active === "backup" ? "on backup" : protection === "none" ? "unprotected" : protection),
      stateLabel(connection.state),
    ]);
    return rows.get(id);
  });
  for (const [id, row] of rows) if (!wanted.includes(row)) rows.delete(id);
  if (state.unlisted) wanted.push(note(`and ${state.unlisted.toLocaleString("en")} more`));
  if (!wanted.length) wanted.push(note("No connections"));
  for (const row of [...list.children]) if (!wanted.includes(row)) row.remove();
  wanted.forEach((row, index) => list.children[index] === row || list.insertBefore(row, list.children[index] ?? null));
}

// The plant's measure leads. The controller's stands in for it when there is no plant.
export function showOutages(outages, status, bothMeasures) {
  const cell = ({ count, total, longest }) => html("td", {}, count ? `${count} · ${duration(total / count)} · ${duration(longest)}` : "none");
  const titles = { plant: "At the receivers (plant)", controller: "Read down (controller)" };
  const measures = !status.plant_connected ? ["controller"] : bothMeasures ? ["plant", "controller"] : ["plant"];
  refill(byId("outages"), [outages, measures], () => [
    html("tr", {}, html("td"), ...measures.map((measure) => html("th", { scope: "col" }, titles[measure]))),
    ...outages.map((each) =>
      html("tr", {}, html("th", { scope: "row" }, each.protection === "none" ? "unprotected" : each.protection), ...measures.map((measure) => cell(each[measure]))),
    ),
  ]);
}

export function showEvents(events) {
  refill(byId("events"), events, () =>
    events.length
      ? events.map(({ time, kind, subject, text }) =>
          html(
            "li",
            { class: kind },
            html("time", {}, new Date(1000 * time).toLocaleTimeString("en-GB")),
            html("span", {}, html("b", {}, words(kind.replace(/^(connection|request)_/, ""))), kind === "request_blocked" ? ` ${words(text)}` : ` ${subject}: ${text}`),
          ),
        )
      : [note("Nothing yet")],
  );
}
