// Blocking over time, from the controller's running counts.

import { percent, svg } from "./dom.js";

const WINDOW = 30;
const EDGE = { left: 40, right: 6, top: 28, bottom: 34 };
const MARKS = {
  link_down: ["▼", "cut", "fault"],
  link_up: ["△", "repair", ""],
  link_drained: ["■", "drain", ""],
  link_undrained: ["□", "undrain", ""],
  agent_down: ["●", "offline", "fault"],
  topology_reloaded: ["◆", "reload", ""],
  takeover: ["★", "takeover", ""],
};

// A moment with no requests has no blocking probability, and is a gap in the line.
function blockingSeries(history) {
  return history.map(([time, routed, blocked], index) => {
    const [, routedBefore, blockedBefore] = history[Math.max(0, index - WINDOW)];
    const offered = routed - routedBefore + blocked - blockedBefore;
    return { time, share: offered ? (blocked - blockedBefore) / offered : null };
  });
}

// Each mark is a line, with its symbol above it. Faults have a row of their own, so that nothing else hides them.
function drawMarks(marks, x, bottom) {
  return marks.map(({ time, kind, subject, text }) => {
    const [symbol, word, tone] = MARKS[kind];
    const [at, top] = [x(time), tone ? 10 : 21];
    const title = svg("title", {}, `${new Date(1000 * time).toLocaleTimeString("en-GB")} ${word}, ${subject}: ${text}`);
    return svg("g", { class: `mark ${tone}` }, title, svg("line", { x1: at, x2: at, y1: top + 2, y2: bottom }), svg("text", { x: at, y: top, "text-anchor": "middle" }, symbol));
  });
}

function drawKey(marks, x, y) {
  const shown = Object.entries(MARKS).filter(([kind]) => marks.some((mark) => mark.kind === kind));
  return svg("text", { class: "key", x, y }, ...shown.map(([, [symbol, word, tone]], place) => svg("tspan", { class: tone, dx: place ? 9 : 0 }, `${symbol} ${word}`)));
}

export function drawChart(element, history, marks) {
  const { width, height } = element.getBoundingClientRect();
  const series = blockingSeries(history);
  const highest = Math.max(0, ...series.map(({ share }) => share ?? 0));
  const top = [0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1].find((limit) => highest <= limit);
  const now = Math.max(series.at(-1)?.time ?? 0, marks.at(-1)?.time ?? 0);
  const minutes = [1, 2, 5].find((span) => now - series[0]?.time <= 60 * span) ?? 10;
  const x = (time) => Math.max(EDGE.left, width - EDGE.right - ((now - time) / (60 * minutes)) * (width - EDGE.left - EDGE.right));
  const y = (share) => height - EDGE.bottom - (share / top) * (height - EDGE.top - EDGE.bottom);
  const d = series
    .map(({ time, share }, index) => (share === null ? "" : `${(series[index - 1]?.share ?? null) === null ? "M" : "L"}${x(time)},${y(share)}h0`))
    .join("");
  const recent = marks.filter(({ time }) => now - time < 60 * minutes);
  element.replaceChildren(
    ...[0, top / 2, top].flatMap((share) => [
      svg("line", { x1: EDGE.left, x2: width - EDGE.right, y1: y(share), y2: y(share) }),
      svg("text", { x: EDGE.left - 6, y: y(share) + 4, "text-anchor": "end" }, percent(share)),
    ]),
    svg("text", { x: EDGE.left, y: height - 19 }, `${minutes} min ago`),
    svg("text", { x: width - EDGE.right, y: height - 19, "text-anchor": "end" }, "now"),
    ...drawMarks(recent, x, y(0)),
    drawKey(recent, 0, height - 3),
    d ? svg("path", { class: "curve", d }) : svg("text", { x: width / 2, y: y(top / 4) + 4, "text-anchor": "middle" }, "No requests yet"),
  );
}
