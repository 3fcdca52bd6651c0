// The list of accounts, and adding one.

import { at, get, isAdmin, send } from "./api.js";
import { h, paint } from "./dom.js";
import { accountLink, ask, badge, button, card, choice, empty, field, heading, muted, pair, submit, sum, table } from "./parts.js";
import { importAccounts } from "./uploads.js";
import { planName, planOptions } from "./words.js";

const COLUMNS = [
  ["Account", (account) => accountLink(account.name)],
  ["Plan", (account) => planName(account.plan), "minor"],
  ["Terms", (account) => h("div.badges", null, terms(account))],
  ["Calls", (account) => account.live_calls || muted("–"), "number.minor"],
  ["Available", (account) => (account.available === null ? muted("no limit") : sum(account.available, account.currency)), "number.minor"],
  ["Balance", (account) => sum(account.balance, account.currency), "number"],
];

export function accountsPage(visit) {
  const list = h("div");
  let search = "";
  let cursors = [""]; // of the pages before this one, and its own

  const reload = visit.watch(3, async () => {
    const page = await get("accounts", { search, limit: 50, cursor: cursors.at(-1) });
    const turn = (text, key, to) => h("button", { "data-key": `${text}${key}`, onclick: () => move(to) }, text);
    paint(
      list,
      page.accounts.length ? table(COLUMNS, page.accounts, (account) => account.name, open) : nothing(search),
      h(
        "footer", null,
        cursors.length > 1 && turn("Previous", cursors.length, cursors.slice(0, -1)),
        page.cursor && turn("Next", page.cursor, [...cursors, page.cursor]),
      ),
    );
  });
  const move = (to) => {
    cursors = to;
    reload();
  };
  const oninput = (event) => {
    search = event.target.value.trim();
    move([""]);
  };
  return [
    heading(
      "Accounts", "",
      h("input", { type: "search", placeholder: "Find by name", "aria-label": "Find by name", oninput }),
      isAdmin() && button("Import", () => importAccounts(reload)),
      isAdmin() && button("Add account", addAccount, "primary"),
    ),
    card("", list),
  ];
}

export function terms(account) {
  return [
    badge(account.prepaid ? "prepaid" : "postpaid", account.prepaid ? "good" : ""),
    account.suspended && badge("suspended", "bad"),
    account.end && badge(account.erased ? "erased" : new Date(account.end) > new Date() ? "closing" : "closed", "bad"),
    account.available === "0.00" && badge("no credit", "warn"),
  ];
}

function open(account) {
  location.hash = at`#/accounts/${account.name}`;
}

function nothing(search) {
  if (search) return empty("accounts", "No account has that in its name");
  return empty("accounts", "No accounts yet", "Add one here, or with ", h("code", null, "rater account add"), ".");
}

async function addAccount() {
  const { plans } = await get("plans");
  const add = async ({ name, plan, payment, credit_limit, start, email }) => {
    open(await send("POST", "accounts", { name, plan, start, email, prepaid: payment === "prepaid", credit_limit: credit_limit || null }));
  };
  ask(
    "Add an account", add,
    field("Name", "name", { required: true, placeholder: "The account code that the switch sends" }),
    choice("Plan", "plan", planOptions(plans)),
    pair(
      choice("Payment", "payment", ["postpaid", "prepaid"]),
      field("Credit limit", "credit_limit", { inputmode: "decimal", placeholder: "None" }),
    ),
    pair(field("Start; today if empty", "start", { type: "date" }), field("E-mail", "email", { type: "email" })),
    submit("Add"),
  );
}
