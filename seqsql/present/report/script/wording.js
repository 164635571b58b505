// Looking up what wording.py made of earlier buckets; and the round numbers on axes.

const TITLES = { lift: "Lift", effect: "Effect" };

function grouped(count) {
  return count.toLocaleString("en-US");
}

function amount(value, difference) {
  if (value === null) return shared.noAmount;
  const { from, texts } = shared.wordings[difference];
  return texts[from.findLastIndex((least) => least <= value)];
}

function interval(point, difference) {
  const known = ["lower", "upper"].filter((end) => point[end] !== null);
  return shared.intervals[known.join(" ")].replace(/{(\w+)}/g, (_, end) => amount(point[end], difference));
}

function roundNumber(value, signDisplay = "auto", compactFrom = 1e3) {
  const size = Math.abs(value);
  const extreme = size !== 0 && (size < 1e-5 || size >= 1e15);
  const notation = extreme ? "scientific" : size >= compactFrom ? "compact" : "standard";
  return value.toLocaleString("en-US", { notation, signDisplay, maximumSignificantDigits: 10 });
}

function tickLabel(value, difference) {
  if (difference === "effect") return roundNumber(value, "exceptZero");
  return `${roundNumber(value * 100, "exceptZero", 1e6)}%`;
}
