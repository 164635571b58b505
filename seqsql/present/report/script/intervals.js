// Bounds as a bar in a table's cell. Places are percentages, so that the bar fits any width.

function placer([low, high]) {
  const percent = scale([low, high], 0, 100);
  return (value) => `${percent(Math.max(low, Math.min(high, value))).toFixed(2)}%`;
}

// Labels are thinned out, counting from 0, until they fit the narrowest that the bar can get.
function barAxis(range, difference, narrowest) {
  const [place, pixel] = [placer(range), scale(range, 0, narrowest)];
  const levels = barLevels(range).sort((a, b) => Math.abs(a) - Math.abs(b));
  const room = textWidth(levels.map((level) => tickLabel(level, difference))) + 8;
  const labelled = [];
  for (const level of levels) {
    if (labelled.every((other) => Math.abs(pixel(level) - pixel(other)) >= room)) labelled.push(level);
  }
  const label = (level) =>
    svg("text", { x: place(level), y: 16, "text-anchor": "middle" }, tickLabel(level, difference));
  return svg("svg", { "aria-hidden": true }, labelled.map(label));
}

function barLevels(range) {
  return ticks(range, 4.5);
}

function bar(entry, difference, range, margin = null) {
  const [estimate, lower, upper] = entry[difference];
  const [low, high] = range;
  const place = placer(range);
  const rule = (name, at) => svg("line", { class: name, x1: place(at), x2: place(at), y1: 0, y2: "100%" });
  const shape = (name, at, d) => svg("svg", { x: place(at), y: "50%" }, svg("path", { class: name, d }));
  const [from, to] = [lower ?? -Infinity, upper ?? Infinity];
  const inView = estimate !== null && estimate >= low && estimate <= high;
  return svg(
    "svg",
    { class: toneOf(entry), "aria-hidden": true },
    barLevels(range).map((level) => rule("grid", level)),
    rule("zero", 0),
    margin !== null && rule("margin", margin),
    isBounded({ lower, upper }) && [
      svg("line", { class: "span", x1: place(from), x2: place(to), y1: "50%", y2: "50%" }),
      from < low && shape("arrow", low, "M-3 0l8 -5v10z"),
      to > high && shape("arrow", high, "M3 0l-8 -5v10z"),
      inView && shape("mark", estimate, markOf(entry)),
    ],
  );
}

function markOf({ verdict }) {
  const diamond = "M-5.5 0L0 -5.5L5.5 0L0 5.5z";
  const circle = "M-3 0a3 3 0 1 0 6 0a3 3 0 1 0 -6 0";
  return verdict === "better" || verdict === "worse" ? diamond : circle;
}

function toneOf(entry) {
  return entry.tentative ? `${entry.verdict} tentative` : entry.verdict;
}

function drawDecisionBars(table) {
  const range = JSON.parse(table.dataset.range);
  const cells = [...table.querySelectorAll("[data-mark]")].map((cell) => [cell, JSON.parse(cell.dataset.mark)]);
  const bounded = cells.filter(([, { lift }]) => lift[1] !== null || lift[2] !== null);
  if (bounded.length) fill(table.querySelector("thead .bar"), barAxis(range, "lift", 130));
  for (const [cell, mark] of bounded) fill(cell, bar(mark, "lift", range));
}
