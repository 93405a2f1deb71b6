// The network map: links coloured by use, and the selected connection's lightpaths.

import { refill, svg } from "./dom.js";
import { fit, placeLabels } from "./placement.js";

const PARALLEL_GAP = 26;
const STEPS = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 };

function rampColour(share) {
  const [from, to, part] = share < 0.5 ? ["empty", "half", 2 * share] : ["half", "full", 2 * share - 1];
  return `color-mix(in srgb, var(--${to}) ${Math.round(100 * part)}%, var(--${from}))`;
}

export class NetworkMap {
  #view = { zoom: 1, x: 0, y: 0 };
  #dragged = false;

  constructor(element, network, onLink) {
    Object.assign(this, { element, network });
    this.linkIndex = new Map(network.links.map((link, index) => [link.id, index]));
    this.bends = bendsOf(network.links);
    this.links = network.links.map((link, index) => {
      const act = () => this.#dragged || onLink(link.id);
      const onkeydown = (event) => {
        if (event.key in STEPS) this.#focus((index + STEPS[event.key] + this.links.length) % this.links.length);
        else if (event.key === "Enter" || event.key === " ") onLink(link.id);
        else return;
        event.preventDefault();
      };
      const parts = [svg("title"), svg("path", { class: "target" }), svg("path", { class: "fibre" })];
      return svg("g", { class: "link", "data-link": link.id, role: "button", tabindex: index ? -1 : 0, onclick: act, onkeydown }, ...parts);
    });
    this.nodes = network.nodes.map(({ id }) =>
      svg("g", { "data-node": id }, svg("title", {}, id), svg("circle", { r: network.nodes.length > 100 ? 2.5 : 4.5 }), svg("text", {}, id.length > 24 ? `${id.slice(0, 23)}…` : id)),
    );
    this.routes = svg("g", { class: "routes" });
    this.linkHalos = network.links.map(({ id }) => svg("path", { "data-blocks": id, "stroke-width": 0 }));
    this.nodeHalos = network.nodes.map(() => svg("circle"));
    element.replaceChildren(svg("g", { class: "blocking" }, ...this.linkHalos, ...this.nodeHalos), svg("g", {}, ...this.links), this.routes, svg("g", {}, ...this.nodes));
    element.classList.toggle("tall", network.nodes.length > 30);
    // Bold is wider, and any name may become bold.
    this.widths = this.nodes.map((node) => 1.08 * node.lastChild.getComputedTextLength());
    this.#listen();
    this.#place();
  }

  // The map is one stop for the Tab key, however many fibres it has.
  #focus(to) {
    for (const link of this.links) link.tabIndex = -1;
    this.links[to].tabIndex = 0;
    this.links[to].focus();
  }

  zoom(factor, atX = this.element.clientWidth / 2, atY = this.element.clientHeight / 2) {
    const { zoom, x, y } = this.#view;
    const next = zoom * factor < 1.05 ? 1 : Math.min(zoom * factor, 60);
    const about = (offset, shift) => (next === 1 ? 0 : offset - ((offset - shift) * next) / zoom);
    this.#view = { zoom: next, x: about(atX, x), y: about(atY, y) };
    this.element.classList.toggle("zoomed", next > 1);
    this.#place();
  }

  #listen() {
    const { element } = this;
    new ResizeObserver(() => this.#place()).observe(element);
    element.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX, event.offsetY);
    });
    element.addEventListener("pointerdown", () => (this.#dragged = false));
    element.addEventListener("pointermove", (event) => {
      if (!event.buttons || this.#view.zoom === 1) return;
      this.#dragged ||= Math.hypot(event.movementX, event.movementY) > 1;
      this.#view.x += event.movementX;
      this.#view.y += event.movementY;
      this.#place();
    });
  }

  #place() {
    const { width, height } = this.element.getBoundingClientRect();
    this.points = fit(this.network.nodes, width, height, this.#view);
    const labels = placeLabels(this.points, this.widths, this.network.links, width, height);
    this.nodes.forEach(({ children: [, circle, text] }, index) => {
      for (const each of [circle, this.nodeHalos[index]]) {
        each.setAttribute("cx", this.points[index].x);
        each.setAttribute("cy", this.points[index].y);
      }
      text.setAttribute("visibility", labels[index] ? "visible" : "hidden");
      for (const axis of ["x", "y"]) text.setAttribute(axis, labels[index]?.[axis] ?? 0);
    });
    this.links.forEach(({ children: [, target, fibre] }, index) => {
      for (const path of [target, fibre, this.linkHalos[index]]) path.setAttribute("d", this.#curve(index, true));
    });
    this.#drawRoutes();
  }

  #curve(index, forwards) {
    const { a, b } = this.network.links[index];
    const [from, to] = [this.points[a], this.points[b]];
    const bend = (this.bends[index] * PARALLEL_GAP) / (Math.hypot(to.x - from.x, to.y - from.y) || 1);
    const middle = [(from.x + to.x) / 2 - (to.y - from.y) * bend, (from.y + to.y) / 2 + (to.x - from.x) * bend];
    const [start, end] = forwards ? [from, to] : [to, from];
    return `M${start.x},${start.y}Q${middle} ${end.x},${end.y}`;
  }

  update(state) {
    const { status, selected, blocked } = state;
    const shares = blocked.nodes.map((count, index) => count / (blocked.offered[index] || 1));
    const [mostOnALink, mostAtANode] = [Math.max(1, ...blocked.links), Math.max(0.01, ...shares)];
    const [down, drained, offline] = [status.down_links, status.drained_links, status.offline_nodes].map((names) => new Set(names));
    this.network.links.forEach(({ id, km }, index) => {
      const installed = state.channels[index].replaceAll("-", "");
      const used = installed.replaceAll("f", "").length;
      const share = used / (installed.length || 1);
      const link = this.links[index];
      const [title, , fibre] = link.children;
      link.classList.toggle("down", down.has(id));
      link.classList.toggle("drained", drained.has(id));
      link.setAttribute("aria-pressed", id === state.link?.id);
      fibre.style.setProperty("--use", rampColour(share));
      fibre.setAttribute("stroke-width", 2 + 2.5 * share);
      const text = `${id}${km === null ? "" : `, ${Math.round(km)} km`}: ${down.has(id) ? "down, " : ""}${drained.has(id) ? "drained, " : ""}${used} of ${installed.length} channels in use; it stood in the way of ${blocked.links[index]} requests`;
      this.linkHalos[index].setAttribute("stroke-width", blocked.links[index] && 3 + (15 * blocked.links[index]) / mostOnALink);
      refill(title, text, () => [text]);
    });
    this.network.nodes.forEach(({ id }, index) => {
      const text = `${id}: ${blocked.nodes[index]} of its ${blocked.offered[index]} requests were blocked`;
      refill(this.nodes[index].firstChild, text, () => [text]);
      this.nodeHalos[index].setAttribute("r", shares[index] && 5 + (11 * shares[index]) / mostAtANode);
      this.nodes[index].classList.toggle("offline", offline.has(id));
      this.nodes[index].classList.toggle("end", id === selected?.source || id === selected?.destination);
    });
    this.selected = selected;
    this.element.classList.toggle("has-route", Boolean(selected));
    this.#drawRoutes();
  }

  #drawRoutes() {
    const { selected } = this;
    refill(this.routes, [selected, this.points[0], this.points.at(-1)], () =>
      (selected?.paths ?? []).toSorted((a, b) => (a.role === "traffic") - (b.role === "traffic")).flatMap(({ leg, role, nodes, links }) => {
        const d = links.map((id, hop) => {
          const index = this.linkIndex.get(id);
          return this.#curve(index, this.network.nodes[this.network.links[index].a].id === nodes[hop]);
        }).join("");
        const active = selected.active === leg;
        const route = svg("path", { d, "data-leg": leg, class: `route ${role}${active ? " active" : ""}` });
        return active ? [route, svg("path", { d, class: "light" })] : [route];
      }),
    );
  }
}

// Parallel fibres fan out to either side of the straight line.
function bendsOf(links) {
  const bundles = new Map();
  links.forEach(({ a, b }, index) => {
    const key = `${Math.min(a, b)} ${Math.max(a, b)}`;
    bundles.set(key, [...(bundles.get(key) ?? []), index]);
  });
  const bends = [];
  for (const bundle of bundles.values()) {
    bundle.forEach((index, place) => (bends[index] = (place - (bundle.length - 1) / 2) * (links[index].a < links[index].b ? 1 : -1)));
  }
  return bends;
}
