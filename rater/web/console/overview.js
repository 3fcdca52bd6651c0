// The first page: what is going on now, and what it has brought in.

import { alertList } from "./alerts.js";
import { get } from "./api.js";
import { callTable } from "./calls.js";
import { h, paint, svg } from "./dom.js";
import { earningsTiles } from "./money.js";
import { card, empty, heading, muted, sum, tile } from "./parts.js";
import { count, day, moment, plural, recentMonths, rounded } from "./words.js";

const SHOWN_CALLS = 5;
const PERIODS = [7, 30, 90, 365];

export function overviewPage(visit) {
  const [tiles, chart, switchers, calls, alerts] = [h("div.tiles"), h("div"), h("div.actions"), h("div"), h("div")];
  const state = { days: 30, currency: "", live: null, revenue: null, unrated: null };

  function draw() {
    if (!state.revenue) return;
    const all = state.revenue.currencies;
    const shown = all.find((each) => each.currency === state.currency) ?? all.toSorted((a, b) => b.cdrs - a.cdrs)[0];
    paint(tiles, figures(state, shown));
    paint(
      switchers,
      all.length > 1 && switcher(all.map((each) => each.currency), shown.currency, String, (currency) => {
        state.currency = currency;
        draw();
      }),
      switcher(PERIODS, state.days, (days) => `${days} d`, (days) => {
        state.days = days;
        reload();
      }),
    );
    paint(chart, shown ? bars(shown) : empty("overview", "No revenue in these days", "Rated calls add up here, day by day."));
  }

  const reload = visit.watch(10, async () => {
    const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
    [state.revenue, state.unrated] = await Promise.all([
      // The daemon may not know the browser's zone.
      get("revenue", { days: state.days, zone }).catch(() => get("revenue", { days: state.days })),
      get("cdrs", { status: "unrated", limit: 99 }),
    ]);
    draw();
  });
  visit.watch(2, async () => {
    state.live = await get("calls", { limit: SHOWN_CALLS });
    paint(calls, callTable(state.live.calls));
    draw();
  });
  visit.watch(5, async () => paint(alerts, alertList((await get("alerts", { limit: 4 })).alerts)));
  // Only once, as it takes every account's invoice. With many accounts, the daemon gives its last sums.
  const [[month, name]] = recentMonths();
  const [earnings, age] = [h("div.tiles"), h("span", null, "so far")];
  visit.watch(0, async () => {
    const found = await get(`months/${month}/earnings`);
    paint(earnings, earningsTiles(found));
    if (Date.now() - new Date(found.at) > 60_000) paint(age, `up to ${moment(found.at)}`);
  });

  return [
    heading("Overview", [`${name} `, age, ", with its fees and net of tax"]),
    earnings,
    tiles,
    card("Revenue from usage", chart, switchers),
    h(
      "div.columns", null,
      card("Live calls", calls, h("a", { href: "#/calls" }, "All calls")),
      card("Latest alerts", alerts, h("a", { href: "#/alerts" }, "All alerts")),
    ),
  ];
}

function figures({ live, unrated, days }, series) {
  const today = series?.days.at(-1);
  const amount = (part) => (part ? sum(part.amount, series.currency) : muted("–"));
  return [
    tile("Live calls", live ? count(live.total) : muted("–"), "ringing or talking"),
    tile("Usage today", amount(today), plural(today?.cdrs ?? 0, "CDR")),
    tile(`Usage, last ${days} days`, amount(series), plural(series?.cdrs ?? 0, "CDR")),
    tile(
      "Unrated",
      `${unrated.cdrs.length}${unrated.cursor ? "+" : ""}`,
      unrated.cdrs.length ? h("a", { href: "#/cdrs?status=unrated" }, "See why") : "every CDR has a price",
    ),
  ];
}

function switcher(values, chosen, label, choose) {
  const button = (value) =>
    h("button", { "data-key": value, "aria-pressed": String(value === chosen), onclick: () => choose(value) }, label(value));
  return h("div.switcher", { role: "group" }, values.map(button));
}

// Only the heights go by floating point; each bar's title has the exact amount.
function bars({ currency, days }) {
  const top = roundUp(Math.max(...days.map((each) => Number(each.amount))));
  const width = 100 / days.length;
  const bar = (each, index) => {
    const height = Math.max(0, (100 * Number(each.amount)) / top);
    return svg(
      "g", { class: index === days.length - 1 ? "bar today" : "bar" },
      svg("title", null, `${day(each.day)}: ${rounded(each.amount, currency)} ${currency}, ${plural(each.cdrs, "CDR")}`),
      svg("rect", { class: "lane", x: `${index * width}%`, width: `${width}%`, height: "100%" }),
      svg("rect", { x: `${(index + 0.16) * width}%`, y: `${100 - height}%`, width: `${0.68 * width}%`, height: `${height}%`, rx: 2 }),
    );
  };
  const rule = (y) => svg("line", { x1: 0, x2: "100%", y1: `${y}%`, y2: `${y}%` });
  const marks = [0, Math.floor((days.length - 1) / 2), days.length - 1];
  return h(
    "div.chart", null,
    h("div.scale", null, [top, top / 2, 0].map((level) => h("span", null, count(level)))),
    svg("svg", { role: "img", "aria-label": `Revenue by day in ${currency}` }, [0, 50, 100].map(rule), days.map(bar)),
    h("div.days", null, marks.map((index) => h("span", null, day(days[index].day)))),
  );
}

function roundUp(highest) {
  if (highest <= 0) return 1;
  const step = 10 ** Math.floor(Math.log10(highest));
  return [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10].find((times) => times * step >= highest) * step;
}
