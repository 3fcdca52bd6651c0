// A customer's own page: logging in, the balance and the bundles.

import { ApiError, get, logIn, logOut, resume, session } from "../console/api.js";
import { h, paint } from "../console/dom.js";
import { card, empty, field, form, gauge, heading, submit, sum, tile, toast } from "../console/parts.js";
import { exactTime, sentence, units } from "../console/words.js";
import { callList, invoiceList, priceForm } from "./cards.js";

const REFRESH_SECONDS = 30;

let timer;

function show() {
  clearInterval(timer);
  if (!session.user) showLogin();
  else if (session.user.role === "customer") showAccount();
  else location.replace(".");
}

function showLogin() {
  document.title = "Log in";
  const enter = ({ token }) => logIn(token).then(show);
  document.body.replaceChildren(h("main.login", null, h(
    "div.card", null,
    form(
      "stack", enter,
      h("h1", null, "Log in"),
      field("Token", "token", { type: "password", required: true, autocomplete: "current-password" }),
      submit("Log in"),
    ),
    h("p.muted", null, "Your provider gives you the token."),
  )));
  document.querySelector("input").focus();
}

function showAccount() {
  const [head, banner, tiles] = [h("div"), h("div.banner", { role: "alert" }), h("div.tiles")];
  const [bundles, prices] = [h("div"), h("div")];
  const leave = h("button", { onclick: () => logOut().then(show, (error) => toast(error.message)) }, "Log out");

  async function load() {
    try {
      const account = await get("my/account");
      document.title = account.name;
      paint(head, heading(h("bdi", null, account.name), account.plan));
      paint(banner, notices(account).map((text) => h("p", null, text)));
      paint(tiles, figures(account));
      paint(bundles, !account.incomplete && bundleGauges(account.bundles));
      if (!prices.firstChild) prices.append(priceForm(account.lines));
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      paint(banner, h("p", null, sentence(error.message)));
    }
  }

  document.body.replaceChildren(h(
    "main.own", null,
    h("div.heading", null, head, leave), banner, tiles,
    h(
      "div.columns", null,
      h("div.stack", null, card("Bundles", bundles), card("Invoices", invoiceList())),
      card("What does a call cost?", prices),
    ),
    card("Calls", callList()),
  ));
  timer = setInterval(() => document.hidden || load(), REFRESH_SECONDS * 1000);
  load();
}

function notices({ suspended, end, incomplete }) {
  return [
    suspended && "Your account is suspended, so only emergency calls pass. Ask your provider.",
    incomplete && "Your bundles and spending cannot be shown now. Ask your provider.",
    end && `Your account is closed as of ${exactTime(end)}.`,
  ].filter(Boolean);
}

function figures(account) {
  const amount = (text) => sum(text, account.currency);
  return [
    tile("Balance", amount(account.balance), account.balance.startsWith("-") ? "owed" : "in credit"),
    tile("Available", account.available === null ? "No limit" : amount(account.available), "for new calls"),
    tile("Spent this month", account.incomplete ? "–" : amount(account.spent_this_month), "on calls, messages and data"),
    tile("To pay", amount(account.owed), "of your invoices"),
  ];
}

function bundleGauges(bundles) {
  if (!bundles.length) return empty("overview", "No bundles", "All usage is charged at your plan’s prices.");
  return h("div.gauges", null, bundles.map(({ bundle, line, unit, size, used, left }) => {
    const label = line ? `${bundle}, line ${line}` : bundle;
    return size === null
      ? gauge(label, used, null, `${units(unit, used)} used`, "unlimited")
      : gauge(label, used, size, `${units(unit, used)} of ${units(unit, size)}`, `${units(unit, left)} left`);
  }));
}

session.onLost = show;
resume().catch((error) => console.warn(error.message)).then(show);
