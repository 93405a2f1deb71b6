// The panel under the map: the selected connection, or the selected fibre.

import { byId, html, refill } from "./dom.js";
import { duration, stateLabel } from "./panels.js";

const LEGS = { working: "Working", backup: "Backup", home: "Home" };
const ROLES = { traffic: "carries the traffic", dedicated: "stands by, dedicated", shared: "stands by, shared", home: "the traffic will return to it" };
const hint = (text) => html("span", { class: "hint" }, text);

function button(key, text, enabled, onclick) {
  return Object.assign(html("button", { class: "plain", "data-key": key, onclick }, text), { disabled: !enabled });
}

export function showSelection(state, network, actions, bothMeasures) {
  const { selected, link, status, may_operate } = state;
  const facts = link && { cut: state.cut.includes(link.id), down: status.down_links.includes(link.id), drained: status.drained_links.includes(link.id) };
  refill(byId("selection"), [selected, link, facts, may_operate, bothMeasures], () => {
    if (link) return fibrePanel(link, facts, network, state, actions);
    if (selected) return connectionPanel(selected, network, may_operate, actions, bothMeasures);
    return [html("p", { class: "hint" }, "Select a fibre on the map, or a connection in the list.")];
  });
}

function fibrePanel({ id, connections, traffic, count }, { cut, down, drained }, network, { status, may_operate }, actions) {
  const { km } = network.links.find((link) => link.id === id);
  const about = [km !== null && `${Math.round(km)} km`, drained && "drained", `${traffic} with traffic on it, ${count - traffic} with a backup`];
  const users = connections.map((each) => {
    const role = each.traffic ? "traffic" : each.protection;
    return html("button", { class: "plain", "data-key": `user ${each.id}`, title: ROLES[role], onclick: () => actions.select(each.id) }, html("i", { class: role }), ` ${each.id}: ${each.source} – ${each.destination}`);
  });
  return [
    html(
      "div",
      { class: "title" },
      html("h2", {}, id),
      stateLabel(down ? "down" : "up"),
      hint(about.filter(Boolean).join(" · ")),
      button("cut", cut ? "Repair" : "Cut", may_operate && (cut || status.faults_allowed), () => actions.setCut(id, !cut)),
      button("drain", drained ? "Undrain" : "Drain", may_operate, () => actions.setDrained(id, !drained)),
    ),
    html("div", { class: "users" }, ...users, count > users.length ? hint(`and ${count - users.length} more`) : ""),
  ];
}

function connectionPanel({ id, state, reason, paths, labels, ports, outages }, network, mayOperate, actions, bothMeasures) {
  const labelText = Object.entries(labels).map(([key, value]) => `${key}=${value}`).join(", ");
  const portText = Object.entries(ports).map(([node, port]) => `${port} at ${node}`).join(", ");
  return [
    html("div", { class: "title" }, html("h2", {}, id), stateLabel(state), hint(reason), button("release", "Release", mayOperate, () => actions.release(id))),
    ...paths.map((path) =>
      html(
        "p",
        { class: "leg" },
        html("i", { class: path.role }),
        html("b", {}, LEGS[path.leg]),
        html("span", {}, routeText(path, network)),
        hint(`${unitsText(path)}, ${state === "down" && path.role === "traffic" ? "not lit" : ROLES[path.role]}`),
      ),
    ),
    html("p", { class: "hint" }, portText && `Ports: ${portText}`),
    html("p", { class: "hint" }, labelText && `Labels: ${labelText}`),
    html("p", { class: "hint" }, `Outages ${outagesText(outages, bothMeasures)}`),
  ];
}

function unitsText({ wavelength, frequency_thz, km, latency_ms, gsnr_db }) {
  const length = km !== null && `${Math.round(km)} km, ${latency_ms.toFixed(1)} ms`;
  return [`wavelength ${wavelength}`, frequency_thz && `${frequency_thz} THz`, length, gsnr_db !== null && `GSNR ${gsnr_db.toFixed(1)} dB`].filter(Boolean).join(", ");
}

// A link that has a parallel one is named, since its ends do not say which it is.
function routeText({ nodes, links }, network) {
  const joins = (link, ends) => ends.includes(network.nodes[link.a].id) && ends.includes(network.nodes[link.b].id);
  const isParallel = (hop) => network.links.filter((link) => joins(link, nodes.slice(hop, hop + 2))).length > 1;
  return nodes[0] + links.map((link, hop) => `${isParallel(hop) ? ` [${link}]` : ""} › ${nodes[hop + 1]}`).join("");
}

function outagesText({ plant, controller }, bothMeasures) {
  const text = ({ count, last_seconds, total_seconds, ongoing }) =>
    count ? `${count}, ${duration(total_seconds)} in all, ${ongoing ? "dark for" : "the last"} ${duration(last_seconds)}` : "none";
  const measures = [plant && `at the receivers (plant): ${text(plant)}`, (bothMeasures || !plant) && `as the controller saw them: ${text(controller)}`];
  return measures.filter(Boolean).join("; ");
}
