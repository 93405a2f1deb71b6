// Blocking over time, from the controller's running counts.

import { percent, svg } from "./dom.js";

const WINDOW = 30;
const EDGE = { left: 40, right: 6, top: 8, bottom: 18 };

// A moment with no requests has no blocking probability, and is a gap in the line.
function blockingSeries(history) {
  return history.map(([time, routed, blocked], index) => {
    const [, routedBefore, blockedBefore] = history[Math.max(0, index - WINDOW)];
    const offered = routed - routedBefore + blocked - blockedBefore;
    return { time, share: offered ? (blocked - blockedBefore) / offered : null };
  });
}

export function drawChart(element, history) {
  const { width, height } = element.getBoundingClientRect();
  const series = blockingSeries(history);
  const highest = Math.max(0, ...series.map(({ share }) => share ?? 0));
  const top = [0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1].find((limit) => highest <= limit);
  const now = series.at(-1)?.time ?? 0;
  const minutes = [1, 2, 5].find((span) => now - series[0]?.time <= 60 * span) ?? 10;
  const x = (time) => Math.max(EDGE.left, width - EDGE.right - ((now - time) / (60 * minutes)) * (width - EDGE.left - EDGE.right));
  const y = (share) => height - EDGE.bottom - (share / top) * (height - EDGE.top - EDGE.bottom);
  const d = series
    .map(({ time, share }, index) => (share === null ? "" : `${(series[index - 1]?.share ?? null) === null ? "M" : "L"}${x(time)},${y(share)}h0`))
    .join("");
  element.replaceChildren(
    ...[0, top / 2, top].flatMap((share) => [
      svg("line", { x1: EDGE.left, x2: width - EDGE.right, y1: y(share), y2: y(share) }),
      svg("text", { x: EDGE.left - 6, y: y(share) + 4, "text-anchor": "end" }, percent(share)),
    ]),
    svg("text", { x: EDGE.left, y: height - 3 }, `${minutes} min ago`),
    svg("text", { x: width - EDGE.right, y: height - 3, "text-anchor": "end" }, "now"),
    d ? svg("path", { class: "curve", d }) : svg("text", { x: width / 2, y: y(top / 4) + 4, "text-anchor": "middle" }, "No requests yet"),
  );
}
