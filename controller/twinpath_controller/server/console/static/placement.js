// Fits the nodes to the page, and finds room for their names.

const MARGIN = { x: 70, y: 24 };
const LEAST_GAP = 15;
const LABEL_HEIGHT = 12;

export function fit(nodes, width, height, view) {
  const span = (axis) => nodes.reduce(([low, high], node) => [Math.min(low, node[axis]), Math.max(high, node[axis])], [Infinity, -Infinity]);
  const [[left, right], [top, bottom]] = [span("x"), span("y")];
  const across = (width - 2 * MARGIN.x) / (right - left || 1);
  const down = (height - 2 * MARGIN.y) / (bottom - top || 1);
  // A map may be stretched by half to use the page. It is a diagram, and names need room.
  const [scaleX, scaleY] = [Math.min(across, 1.5 * down), Math.min(down, 1.5 * across)];
  const points = nodes.map((node) => ({
    x: (width / 2 + (node.x - (left + right) / 2) * scaleX) * view.zoom + view.x,
    y: (height / 2 + (node.y - (top + bottom) / 2) * scaleY) * view.zoom + view.y,
  }));
  if (points.length <= 300) separate(points);
  return points;
}

// Two nodes in one city would hide each other, and the link between them.
function separate(points) {
  for (let round = 0; round < 20; round++) {
    points.forEach((a, index) => {
      for (const b of points.slice(0, index)) {
        const gap = Math.hypot(a.x - b.x, a.y - b.y);
        if (gap >= LEAST_GAP) continue;
        const angle = gap ? Math.atan2(a.y - b.y, a.x - b.x) : index;
        const [dx, dy] = [Math.cos(angle), Math.sin(angle)].map((part) => (part * (LEAST_GAP - gap)) / 2);
        [a.x, a.y, b.x, b.y] = [a.x + dx, a.y + dy, b.x - dx, b.y - dy];
      }
    });
  }
}

const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;

// For each node, where its name starts: clear of nodes and other names, and over as few links as can be.
// A name that has no such place is left out until the map is zoomed.
export function placeLabels(points, widths, links, pageWidth, pageHeight) {
  const onPage = (box) => box.x >= 0 && box.y >= 0 && box.x + box.width <= pageWidth && box.y + box.height <= pageHeight;
  const taken = points.map(({ x, y }) => ({ x: x - 5, y: y - 5, width: 10, height: 10 })).filter(onPage);
  if (taken.length > 400) return points.map(() => null);
  const dots = links.flatMap(({ a, b }) => dotsAlong(points[a], points[b])).filter(onPage);
  return points.map(({ x, y }, index) => {
    const width = widths[index];
    const spots = [[8, -6], [-8 - width, -6], [-width / 2, -20], [-width / 2, 8], [5, -18], [5, 6], [-5 - width, -18], [-5 - width, 6]];
    const [best] = spots
      .map(([dx, dy]) => ({ x: x + dx, y: y + dy, width, height: LABEL_HEIGHT }))
      .filter((box) => onPage(box) && !taken.some((other) => overlap(box, other)))
      .map((box) => ({ ...box, crossings: dots.filter((dot) => overlap(box, dot)).length }))
      .sort((a, b) => a.crossings - b.crossings);
    if (best) taken.push({ ...best, x: best.x - 2, width: width + 4 });
    return best ? { x: best.x, y: best.y + LABEL_HEIGHT - 2 } : null;
  });
}

function dotsAlong(a, b) {
  const count = Math.min(Math.ceil(Math.hypot(a.x - b.x, a.y - b.y) / 6), 100);
  return Array.from({ length: count }, (_, step) => ({
    x: a.x + ((b.x - a.x) * step) / count - 1,
    y: a.y + ((b.y - a.y) * step) / count - 1,
    width: 2,
    height: 2,
  }));
}
