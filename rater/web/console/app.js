// Logging in, the frame around every page, and which page an address shows.

import { accountPage } from "./account.js";
import { accountsPage } from "./accounts.js";
import { alertsPage } from "./alerts.js";
import { ApiError, get, logIn, logOut, resume, session } from "./api.js";
import { callsPage } from "./calls.js";
import { carriersPage } from "./carriers.js";
import { cdrsPage } from "./cdrs.js";
import { changesPage } from "./changes.js";
import { h, paint } from "./dom.js";
import { moneyPage } from "./money.js";
import { overviewPage } from "./overview.js";
import { empty, field, form, icon, submit, toast, twoLines } from "./parts.js";
import { pricePage } from "./price.js";
import { tariffsPage } from "./tariffs.js";
import { sentence } from "./words.js";

const PAGES = new Map([
  ["overview", ["Overview", overviewPage]],
  ["calls", ["Live calls", callsPage]],
  ["accounts", ["Accounts", (visit) => (visit.name ? accountPage(visit) : accountsPage(visit))]],
  ["money", ["Money", moneyPage]],
  ["tariffs", ["Tariffs", tariffsPage]],
  ["carriers", ["Carriers", carriersPage]],
  ["cdrs", ["CDRs", cdrsPage]],
  ["price", ["Price look-up", pricePage]],
  ["alerts", ["Alerts", alertsPage]],
  ["changes", ["Changes", changesPage]],
]);

let visit = null;

/** One showing of a page. What it watches is refreshed until the user moves on. */
class Visit {
  constructor(name, query) {
    this.name = name;
    this.query = query;
    this.over = false;
    this.banner = h("div.banner", { role: "alert" });
    this.troubles = new Map();
  }

  /** Runs `load` now and then every so many seconds, never twice at once. Gives a way to run it now. */
  watch(seconds, load) {
    let timer, running = Promise.resolve();
    const once = async (always) => {
      clearTimeout(timer);
      if (this.over) return;
      try {
        if (always || !document.hidden) {
          await load();
          this.troubles.delete(load);
        }
      } catch (error) {
        if (error instanceof ApiError) this.troubles.set(load, sentence(error.message));
        else reportError(error);
      }
      paint(this.banner, [...new Set(this.troubles.values())].map((text) => h("p", null, text)));
      if (seconds) timer = setTimeout(() => run(false), seconds * 1000);
    };
    const run = (always = true) => (running = running.then(() => once(always)));
    run();
    return run;
  }
}

const brand = () => h("div.brand", null, h("img", { src: "console/logo.svg", alt: "" }), "rater");

function show() {
  if (visit) visit.over = true;
  if (!session.user) return showLogin();
  if (session.user.role === "customer") return location.replace("customer");
  const [path, query] = location.hash.replace(/^#\/?/, "").split("?");
  const [section, name = ""] = path.split("/");
  const current = section || "overview";
  const [title, page] = PAGES.get(current) ?? ["Not found", () => empty("overview", "There is no such page")];
  visit = new Visit(unescapeName(name), Object.fromEntries(new URLSearchParams(query)));
  document.title = `${visit.name || title} · rater`;
  document.body.replaceChildren(h("div.frame", null, sidebar(current), h("main", { tabindex: -1 }, visit.banner, page(visit))));
  // So that the Tab key goes on in the page, and not at the top of the menu.
  document.querySelector("main").focus();
  scrollTo(0, 0);
}

function unescapeName(name) {
  try {
    return decodeURIComponent(name);
  } catch {
    return name;
  }
}

function sidebar(current) {
  const switches = h("div.switches");
  visit.watch(3, async () => {
    const status = await get("status");
    paint(switches, status.switches.map(switchState));
    const troubled = status.switches.filter((each) => each.connected && each.problem);
    const problems = [...status.problems, ...troubled.map((each) => `${each.name}: ${each.problem}`)];
    if (problems.length) throw new ApiError(`Needs attention. ${problems.join(" ")}`);
  });
  const link = ([name, [title]]) =>
    h("a", { href: `#/${name}`, "aria-current": name === current && "page" }, icon(name), title);
  const leave = () => logOut().then(show, (error) => toast(error.message));
  return h(
    "aside", null,
    brand(),
    h("nav", null, [...PAGES].map(link)),
    switches,
    h(
      "div.user", null,
      h("div", null, twoLines(session.user.name, session.user.role)),
      h("button.quiet", { onclick: leave }, "Log out"),
    ),
  );
}

function switchState({ name, connected, problem }) {
  const tone = !connected ? "bad" : problem ? "warn" : "good";
  return h("div", { title: problem }, h(`span.dot.${tone}`), name, h("small", null, connected ? "connected" : "down"));
}

function showLogin() {
  document.title = "Log in · rater";
  const enter = async ({ token }) => {
    await logIn(token);
    show();
  };
  document.body.replaceChildren(
    h("main.login", null, h(
      "div.card", null,
      brand(),
      form(
        "stack", enter,
        h("h1", null, "Log in"),
        field("Token", "token", { type: "password", required: true, autocomplete: "current-password" }),
        submit("Log in"),
      ),
      h(
        "p.muted", null,
        "The first token is in the file ", h("code", null, "admin.token"), " in rater’s data folder. ",
        h("code", null, "rater token add NAME"), " makes another, and the demo prints its own.",
      ),
    )),
  );
  document.querySelector("input").focus();
}

session.onLost = show;
addEventListener("hashchange", show);
resume().catch((error) => console.warn(error.message)).then(show);
