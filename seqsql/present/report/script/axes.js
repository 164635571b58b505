// Scales, ticks, and the frame of a chart over time.

const LETTER_WIDTH = 7;

function scale([low, high], from, to) {
  return (value) => (low === high ? (from + to) / 2 : from + ((value - low) / (high - low)) * (to - from));
}

// Round values that divide the range into no more than `most` steps.
function ticks([low, high], most, smallestStep = 0) {
  const rough = Math.max((high - low) / most, smallestStep);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function textWidth(texts) {
  return LETTER_WIDTH * texts.reduce((most, text) => Math.max(most, text.length), 0);
}

// Times are labelled at buckets, counting back from the latest, which matters most.
function bucketTicks({ places, labels: names, numeric }, x, width) {
  const plain = (place) => String(Number(place.toPrecision(14)));
  const labels = numeric ? places.map(plain) : names;
  const room = textWidth(labels) * 1.5 + 10;
  if (numeric && places.length > width / room) {
    const round = ticks([places[0], places.at(-1)], Math.max(width / room, 3));
    return round.map((place) => [x(place), plain(place)]);
  }
  const chosen = [];
  for (let i = places.length - 1; i >= 0; i--) {
    if (!chosen.length || chosen.at(-1)[0] - x(places[i]) >= room) chosen.push([x(places[i]), labels[i]]);
  }
  return chosen;
}

function timeChart({ axis, phases, range, levels, levelLabel, width, height, description }) {
  const [left, right, top, bottom] = [textWidth(levels.map(levelLabel)) + 18, width - 8, 22, height - 24];
  const x = scale([axis.places[0], axis.places.at(-1)], left + 4, right - 4);
  const y = scale(range, bottom, top);
  // Browsers misdraw paths that reach very far outside the picture.
  const nearY = (value) => Math.max(-1e4, Math.min(1e4, y(value)));
  // A nested svg cuts off what is drawn beyond it.
  const [across, down] = [right - left, bottom - top];
  const area = svg("svg", { x: left, y: top, width: across, height: down, viewBox: [left, top, across, down] });
  const root = svg(
    "svg",
    { class: "chart", viewBox: [0, 0, width, height], role: "img", "aria-label": description },
    levels.map((level) => [
      svg("line", { class: "grid", x1: left, x2: right, y1: y(level), y2: y(level) }),
      svg("text", { class: "level", x: left - 6, y: y(level) + 4, "text-anchor": "end" }, levelLabel(level)),
    ]),
    bucketTicks(axis, x, across).map(([at, label]) => [
      svg("line", { class: "grid", x1: at, x2: at, y1: bottom, y2: bottom + 5 }),
      centred(label, at, bottom + 18, width),
    ]),
    phases
      .filter(({ place }) => place > axis.places[0] && place <= axis.places.at(-1))
      .map(({ place, label }) => [
        svg("line", { class: "phase", x1: x(place), x2: x(place), y1: top, y2: bottom }),
        svg("text", { class: "halo", x: x(place) + 4, y: top + 12 }, label),
      ]),
    area,
  );
  return { root, area, left, right, top, bottom, width, x: (i) => x(axis.places[i]), y: nearY };
}

// Moved inwards where it would run off the chart.
function centred(text, x, y, width, attributes = {}) {
  const half = textWidth([text]) / 2;
  const middle = Math.max(half, Math.min(width - half, x));
  return svg("text", { ...attributes, x: middle, y, "text-anchor": "middle" }, text);
}

function path(points) {
  return points.map(([x, y], i) => `${i ? "L" : "M"}${x.toFixed(1)} ${y.toFixed(1)}`).join("");
}

// Lets a pointer or the arrow keys choose among the buckets from `first` to `last`, starting at the last.
function followPointer(chart, first, last, choose) {
  const cursor = svg("line", { class: "cursor", y1: chart.top, y2: chart.bottom });
  let current;
  const moveTo = (i) => {
    current = Math.max(first, Math.min(last, i));
    const x = chart.x(current);
    filled(cursor, { x1: x, x2: x, visibility: current === last ? "hidden" : "visible" }, []);
    choose(current);
  };
  const point = (event) => {
    const box = chart.root.getBoundingClientRect();
    const x = ((event.clientX - box.left) / box.width) * chart.width;
    let nearest = first;
    while (nearest < last && x > (chart.x(nearest) + chart.x(nearest + 1)) / 2) nearest++;
    moveTo(nearest);
  };
  chart.root.append(cursor);
  chart.root.setAttribute("tabindex", 0);
  chart.root.addEventListener("pointermove", point);
  chart.root.addEventListener("pointerdown", point);
  chart.root.addEventListener("mouseleave", () => moveTo(last));
  chart.root.addEventListener("keydown", ({ key }) => {
    if (key === "ArrowLeft" || key === "ArrowRight") moveTo(current + (key === "ArrowLeft" ? -1 : 1));
  });
  moveTo(last);
}
