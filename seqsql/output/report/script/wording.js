// Numbers of earlier buckets, written as wording.py writes those of the latest; and the numbers on axes.

const TITLES = { lift: "Lift", effect: "Effect" };

function grouped(size, decimals = 0) {
  return size.toLocaleString("en-US", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
}

// Python's "g" format.
function significant(size, digits) {
  const [mantissa, exponent] = size.toExponential(digits - 1).split("e").map(Number);
  if (exponent >= -4 && exponent < digits) return String(Number(size.toPrecision(digits)));
  return `${mantissa}e${exponent < 0 ? "-" : "+"}${String(Math.abs(exponent)).padStart(2, "0")}`;
}

function percentage(size) {
  if (size < 0.05 || size >= 1e6) return `${significant(size, 1)}%`;
  return `${grouped(size, size >= 100 ? 0 : 1)}%`;
}

function quantity(size) {
  if (size < 1e-5 || size >= 1e13) return significant(size, 3);
  return grouped(size, Math.max(2 - Math.floor(Math.log10(size)), 0));
}

function amount(value, measure) {
  if (value === null) return "-";
  if (value === 0) return measure === "lift" ? "0%" : "0";
  const size = Math.abs(value);
  return (value < 0 ? "-" : "+") + (measure === "lift" ? percentage(size * 100) : quantity(size));
}

function interval(lower, upper, measure) {
  if (lower === null && upper === null) return "no bounds";
  if (upper === null) return `${amount(lower, measure)} or more`;
  if (lower === null) return `${amount(upper, measure)} or less`;
  return `${amount(lower, measure)} to ${amount(upper, measure)}`;
}

function roundNumber(value, signDisplay = "auto", compactFrom = 1e3) {
  const size = Math.abs(value);
  const extreme = size !== 0 && (size < 1e-5 || size >= 1e15);
  const notation = extreme ? "scientific" : size >= compactFrom ? "compact" : "standard";
  return value.toLocaleString("en-US", { notation, signDisplay, maximumSignificantDigits: 10 });
}

function tickLabel(value, measure) {
  if (measure === "effect") return roundNumber(value, "exceptZero");
  return `${roundNumber(value * 100, "exceptZero", 1e6)}%`;
}
