// Numbers and times as people read them. What rounds to zero has no sign.

export const ABSENT = "–";
export const MICROS = 1e6;

function formatter(options) {
  const format = new Intl.NumberFormat("en", { signDisplay: "negative", ...options });
  return (value) => (value === null || value === undefined ? ABSENT : format.format(value).replace("-", "−"));
}

const decimals = (digits) => ({ minimumFractionDigits: digits, maximumFractionDigits: digits });
const twoDecimals = formatter(decimals(2));
const twoDigits = formatter({ minimumSignificantDigits: 2, maximumSignificantDigits: 2 });

export const count = formatter({ maximumFractionDigits: 0 });
export const number = formatter({ maximumFractionDigits: 6 });
export const compact = formatter({ notation: "compact", maximumSignificantDigits: 6 });
export const percent = formatter({ style: "percent", ...decimals(1) });
export const shortPercent = formatter({ style: "percent", maximumFractionDigits: 4 });
export const change = formatter({ style: "percent", signDisplay: "exceptZero", ...decimals(1) });
export const range = (low, high, format) => (low === null ? ABSENT : `${format(low)} to ${format(high)}`);
export const plural = (total, noun) => `${count(total)} ${noun}${total === 1 ? "" : "s"}`;

// One impression is worth far less than a cent, and should not read as nothing.
export const amount = (value) => (value && Math.abs(value) < 0.1 ? twoDigits : twoDecimals)(value);

// In UTC. Kafka takes times that are beyond a Date.
export function time(milliseconds) {
  const date = new Date(milliseconds);
  return isNaN(date) ? ABSENT : date.toISOString().slice(0, -8).replace("T", " ");
}

export const clockTime = (milliseconds) => new Date(milliseconds).toISOString().slice(11, 19);

export function duration(seconds) {
  const units = [
    ["d", 86400],
    ["h", 3600],
    ["min", 60],
  ];
  const [unit, length] = units.find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return `${count(seconds / length)} ${unit}`;
}
