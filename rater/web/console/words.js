// Values in words. Amounts stay strings: the console rounds them for show, and does no sums with money.

const dayAndTime = new Intl.DateTimeFormat(undefined, {
  month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23",
});
const fullTime = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long", hourCycle: "h23" });
const shortDay = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric", timeZone: "UTC" });
const relative = new Intl.RelativeTimeFormat("en", { numeric: "auto", style: "short" });

export const count = (number) => number.toLocaleString("en");
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const exactTime = (time) => fullTime.format(new Date(time));
export const day = (date) => shortDay.format(new Date(date));
export const planName = (plan) => (plan.startsWith("/") ? plan.split("/").pop() : plan).replace(/\.toml$/, "");
export const planOptions = (plans) => plans.map((plan) => [plan, planName(plan)]);

export function moment(time) {
  const then = new Date(time);
  return then.getFullYear() === new Date().getFullYear() ? dayAndTime.format(then) : exactTime(time);
}

export function ago(time) {
  const minutes = Math.floor((Date.now() - new Date(time)) / 60_000);
  if (minutes < 1) return "just now";
  if (minutes < 60) return relative.format(-minutes, "minute");
  return minutes < 1440 ? relative.format(-Math.floor(minutes / 60), "hour") : moment(time);
}

export function duration(seconds) {
  const two = (number) => String(Math.floor(number)).padStart(2, "0");
  const head = seconds < 3600 ? Math.floor(seconds / 60) : `${Math.floor(seconds / 3600)}:${two((seconds / 60) % 60)}`;
  return `${head}:${two(seconds % 60)}`;
}

export function bytes(number) {
  const step = Math.min(3, Math.floor(Math.log2(number || 1) / 10));
  return `${(number / 1024 ** step).toLocaleString("en", { maximumFractionDigits: 1 })} ${["B", "kB", "MB", "GB"][step]}`;
}

export function quantity(service, number) {
  return service === "call" ? duration(number) : service === "data" ? bytes(number) : plural(number, "message");
}

export function units(unit, number) {
  if (unit === "seconds") return `${(number / 60).toLocaleString("en", { maximumFractionDigits: 1 })} min`;
  return unit === "bytes" ? bytes(number) : plural(number, "message");
}

export function sentence(text) {
  const plain = withoutFolders(text);
  return plain.charAt(0).toUpperCase() + plain.slice(1);
}

/** Where a file is on the server means nothing in a browser. */
export const withoutFolders = (text) => text.replace(/(?<=^|[\s'"(])\/(?:[^\s/]+\/)+/g, "");

/** In the currency's decimals. Intl reads a string exactly, without floating point. */
export function rounded(amount, currency) {
  const places = currency ? new Intl.NumberFormat("en", { style: "currency", currency }).resolvedOptions().maximumFractionDigits : 2;
  return new Intl.NumberFormat("en", { minimumFractionDigits: places, maximumFractionDigits: places, signDisplay: "negative" }).format(amount);
}

/** With the time unless it is midnight here, as a plan's day may begin on the evening before. */
export function date(time) {
  const then = new Date(time);
  const timeStyle = then.getHours() || then.getMinutes() ? "short" : undefined;
  return then.toLocaleString("en", { dateStyle: "medium", timeStyle, hourCycle: "h23" });
}

export const monthName = (month) => new Date(`${month}-01`).toLocaleDateString("en", { month: "long", year: "numeric", timeZone: "UTC" });

/** The last two years, newest first, as [2026-03, March 2026]. */
export function recentMonths() {
  const now = new Date();
  return Array.from({ length: 24 }, (_, back) => {
    const month = new Date(Date.UTC(now.getFullYear(), now.getMonth() - back)).toISOString().slice(0, 7);
    return [month, monthName(month)];
  });
}
