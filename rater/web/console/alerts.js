// Alerts, newest first.

import { get } from "./api.js";
import { h, paint } from "./dom.js";
import { accountLink, badge, card, empty, heading } from "./parts.js";
import { ago, exactTime, withoutFolders } from "./words.js";

const GRAVE = new Set(["call-cut", "unrated", "spending-spike", "costly-calls"]);

export function alertsPage(visit) {
  const list = h("div");
  visit.watch(5, async () => paint(list, alertList((await get("alerts", { limit: 200 })).alerts)));
  return [heading("Alerts", "The latest 200"), card("", list)];
}

export function alertList(alerts) {
  if (!alerts.length) return empty("alerts", "No alerts", "Low balances, empty bundles, cut and unrated calls show here.");
  return h("ul.alerts", null, alerts.map(item));
}

function item(alert) {
  const tone = GRAVE.has(alert.kind) || alert.details.percent === "100" ? "bad" : "warn";
  return h(
    "li", { "data-key": alert.id },
    h(
      "div", null,
      badge(alert.kind.replaceAll("-", " "), tone),
      alert.account && accountLink(alert.account),
      h("time.muted", { datetime: alert.at, title: exactTime(alert.at) }, ago(alert.at)),
    ),
    h("p", null, withoutFolders(alert.message)),
  );
}
