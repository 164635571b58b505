// Unpacking what histories.py packs.

const shared = JSON.parse(byId("shared").textContent);

// One point for each bucket. `i` is its place on the axis, at whose end every series ends.
function pointsOf(history, difference, axis) {
  const bytes = new DataView(Uint8Array.from(atob(history.numbers), (letter) => letter.charCodeAt(0)).buffer);
  const length = bytes.byteLength / history.width / 7;
  const read = (run, i) => {
    const offset = (run * length + i) * history.width;
    const value = history.width === 4 ? bytes.getFloat32(offset, true) : bytes.getFloat64(offset, true);
    return Number.isNaN(value) ? null : value;
  };
  const first = difference === "lift" ? 0 : 3;
  return Array.from({ length }, (_, i) => ({
    i: axis.labels.length - length + i,
    estimate: read(first, i),
    lower: read(first + 1, i),
    upper: read(first + 2, i),
    verdict: shared.verdicts[read(6, i)],
  }));
}

function isBounded({ lower, upper }) {
  return lower !== null || upper !== null;
}

// The stretches of neighbouring points that pass the test. No line may bridge a bucket without a value.
function stretches(points, test) {
  const found = [];
  points.forEach((point, k) => {
    if (!test(point)) return;
    if (k === 0 || !test(points[k - 1])) found.push([]);
    found.at(-1).push(point);
  });
  return found;
}
