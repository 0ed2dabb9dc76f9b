// Formatting of values for display, and parsing of typed values. Values are in each tag's display unit.

export const UNKNOWN = "––";

// Separate the thousands with thin spaces, in numbers with five or more digits before the point.
export const grouped = (digits) => digits.replace(/^-?\d{5,}/, (whole) => whole.replace(/\B(?=(\d{3})+$)/g, "\u202f"));

// Up to seven significant digits, without trailing zeros.
export const exact = (value) => grouped(String(Number(value.toPrecision(7))));

// Format a value without its unit. A tag with a range has a fixed number of decimals, so that its digits stay in place.
export function number(tag, value) {
  if (value === null || value === undefined) return UNKNOWN;
  if (typeof value !== "number") return String(value);
  if (tag.kind !== "analog") return grouped(String(value));
  if (tag.name.startsWith("Inputs.")) return grouped(Math.abs(value) < 1000 ? value.toPrecision(4) : value.toFixed(0));
  if (tag.min === null || tag.max === null) return exact(value);
  const decimals = Math.min(Math.max(3 - Math.floor(Math.log10(tag.max - tag.min) + 0.3), 0), 8);
  return grouped(value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "")); // "-0.0" becomes "0.0"
}

export const withUnit = (tag, text) => `${text} ${tag.unit}`.trimEnd();
export const quantity = (tag, value) => withUnit(tag, number(tag, value));
export const range = (tag) => (tag.min === null || tag.max === null ? "" : `${exact(tag.min)} to ${exact(tag.max)}`);

// "surge_margin" becomes "Surge margin".
export function words(name) {
  const text = name.replaceAll("_", " ");
  return text[0].toUpperCase() + text.slice(1);
}

const QUALITY_WORDS = { not_finite: "no reading", high_limit: "saturated high", low_limit: "saturated low" };
// With these qualities the value is still shown, after this prefix.
const PREFIXES = { forced: "", high_limit: "≥\u202f", low_limit: "≤\u202f" };

export const qualityWords = (quality) => QUALITY_WORDS[quality] ?? quality.replaceAll("_", " ");
export const hasValue = (quality) => !quality || quality in PREFIXES;
export const reading = (tag, value, quality) => (hasValue(quality) ? (PREFIXES[quality] ?? "") + number(tag, value) : UNKNOWN);

// A tag's description without the label at its end.
export const plainDescription = (tag) => (tag.label ? tag.description.slice(0, -` (${tag.label})`.length) : tag.description);

// The last part of a tag's name, as words: "Setpoints.mass_flow" becomes "Mass flow".
export const lastWords = (tagName) => words(tagName.split(".").at(-1));

export function duration(microseconds) {
  if (microseconds === null) return UNKNOWN;
  const inUnit = (scale, unit) => `${Number((microseconds / scale).toPrecision(3))} ${unit}`;
  // From 999.5 on, three digits would round to 1000, so the next unit is used.
  if (microseconds >= 999_500) return inUnit(1e6, "s");
  if (microseconds >= 999.5) return inUnit(1e3, "ms");
  return inUnit(1, "µs");
}

const TIME_OF_DAY = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });

// Format seconds since 1970 as the local time, with the date if it is not today.
export function clock(seconds) {
  const moment = new Date(seconds * 1000);
  const today = moment.toDateString() === new Date().toDateString();
  return (today ? "" : `${DAY.format(moment)} `) + TIME_OF_DAY.format(moment);
}

export const preciseClock = (seconds) => `${clock(seconds)}.${String(new Date(seconds * 1000).getMilliseconds()).padStart(3, "0")}`;

// Parse typed text as a number within the tag's range. A decimal comma is accepted, unless it could also be a
// thousands separator. Throws an Error that says what is wrong.
export function parseEntry(tag, typed) {
  const text = typed.replace(/\s/g, "").replace("−", "-");
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    throw new Error(`${text} is ambiguous; write ${text.replace(",", "")} or ${text.replace(",", ".")}`);
  }
  const value = /^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i.test(text) ? Number(text.replace(",", ".")) : NaN;
  if (!Number.isFinite(value)) throw new Error(`type a number${tag.unit ? `, in ${tag.unit}` : ""}`);
  if (value < (tag.min ?? -Infinity) || value > (tag.max ?? Infinity)) {
    throw new Error(`${withUnit(tag, exact(value))} is outside the range, ${withUnit(tag, range(tag))}`);
  }
  return value;
}
