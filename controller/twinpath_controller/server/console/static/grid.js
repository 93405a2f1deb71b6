// The links × wavelengths grid. It wraps into as many blocks, side by side, as fit.

const USES = { w: "traffic", d: "dedicated", s: "shared", h: "home", x: "foreign", f: "free" };
const MOST_ROWS = 1000;
const [AXIS, GUTTER, WIDEST_LABEL] = [16, 18, 175];

export class WavelengthGrid {
  constructor(canvas, hint, network) {
    Object.assign(this, { canvas, hint, network, links: network.links.slice(0, MOST_ROWS) });
    this.idleHint = network.links.length > MOST_ROWS ? `the first ${MOST_ROWS} links` : "";
    hint.textContent = this.idleHint;
    canvas.addEventListener("pointermove", (event) => (hint.textContent = this.#describe(event.offsetX, event.offsetY)));
    canvas.addEventListener("pointerleave", () => (hint.textContent = this.idleHint));
  }

  #measure(context) {
    const { wavelengths } = this.network;
    const width = this.canvas.parentElement.clientWidth;
    const label = Math.min(WIDEST_LABEL, 0.4 * width, 8 + Math.max(...this.links.map(({ id }) => context.measureText(id).width)));
    const narrowest = wavelengths > 32 ? 4 : 10;
    const blocks = Math.max(1, Math.min(Math.floor((width + GUTTER) / (label + wavelengths * narrowest + GUTTER)), Math.ceil(this.links.length / 6)));
    const cell = Math.max(1, Math.min(22, Math.floor(((width + GUTTER) / blocks - GUTTER - label) / wavelengths)));
    const row = this.links.length > 40 ? 13 : 17;
    const stride = Math.max(Math.floor((width + GUTTER) / blocks), label + cell * wavelengths + GUTTER);
    return { label: Math.ceil(label), cell, row, stride, blocks, rows: Math.ceil(this.links.length / blocks) };
  }

  update(state) {
    const { canvas } = this;
    const context = canvas.getContext("2d");
    const style = getComputedStyle(canvas);
    const colour = (name) => style.getPropertyValue(`--${name}`);
    const font = `${this.links.length > 40 ? 10 : 11}px ${style.fontFamily}`;
    context.font = font;
    const { label, cell, row, stride, blocks, rows } = (this.shape = this.#measure(context));
    const [width, height] = [blocks * stride - GUTTER, AXIS + rows * row];
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    context.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(context, { font, textBaseline: "middle" });
    this.channels = state.channels;

    const every = [1, 2, 5, 10, 20, 50].find((step) => step * cell >= (step < 5 && this.network.wavelengths <= 10 ? 10 : 22));
    Object.assign(context, { textAlign: "center", fillStyle: colour("soft") });
    for (let block = 0; block < blocks; block++) {
      for (let wavelength = 0; wavelength < this.network.wavelengths; wavelength += every) {
        context.fillText(wavelength, block * stride + label + (wavelength + 0.5) * cell, AXIS / 2);
      }
    }

    const fills = Object.fromEntries(Object.entries(USES).map(([letter, use]) => [letter, colour(use)]));
    const absent = colour("soft");
    const down = new Set(state.status.down_links);
    const paths = state.selected?.paths ?? [];
    const gap = cell > 3 ? 1 : 0;
    Object.assign(context, { textAlign: "right", strokeStyle: colour("ink"), lineWidth: 2 });
    this.links.forEach(({ id }, index) => {
      const [x, y] = [Math.floor(index / rows) * stride + label, AXIS + (index % rows) * row];
      const mine = paths.filter((path) => path.links.includes(id));
      context.fillStyle = colour(down.has(id) ? "fault" : mine.length || id === state.link?.id ? "ink" : "soft");
      context.fillText(shorten(context, id, label - 7), x - 6, y + row / 2);
      context.globalAlpha = down.has(id) ? 0.3 : 1;
      [...state.channels[index]].forEach((letter, wavelength) => {
        context.fillStyle = fills[letter] ?? absent;
        if (fills[letter]) context.fillRect(x + wavelength * cell, y + 1, cell - gap, row - 2);
        else context.fillRect(x + (wavelength + 0.5) * cell - 1, y + row / 2 - 1, 1.5, 1.5);
      });
      context.globalAlpha = 1;
      for (const { wavelength } of mine) context.strokeRect(x + wavelength * cell, y + 1, cell - gap, row - 2);
      if (id === state.link?.id) context.strokeRect(x, y + 1, cell * this.network.wavelengths - gap, row - 2);
    });
  }

  #describe(x, y) {
    if (!this.shape) return this.idleHint;
    const { label, cell, row, stride, rows } = this.shape;
    const index = Math.floor(x / stride) * rows + Math.floor((y - AXIS) / row);
    if (y < AXIS || !this.links[index]) return this.idleHint;
    const wavelength = Math.floor(((x % stride) - label) / cell);
    const letter = this.channels[index][wavelength];
    return this.links[index].id + (letter ? `, wavelength ${wavelength}: ${USES[letter] ?? "not installed"}` : "");
  }
}

function shorten(context, text, width) {
  let kept = text;
  while (kept.length > 1 && context.measureText(kept === text ? kept : `${kept}…`).width > width) kept = kept.slice(0, -1);
  return kept === text ? text : `${kept}…`;
}
