// Plans, their revisions, and uploading a carrier's deck.

import { get, isAdmin, send, upload } from "./api.js";
import { h, paint } from "./dom.js";
import { ask, badge, button, card, choice, dialog, field, heading, muted, pair, submit, table, tick, toast, twoLines, warnings } from "./parts.js";
import { fileField, readingFields } from "./uploads.js";
import { count, moment, planName, plural, withoutFolders } from "./words.js";

export function tariffsPage(visit) {
  const list = h("div");
  const reload = visit.watch(0, async () => {
    const { tariffs } = await get("tariffs");
    const name = ({ plan, title, is_cost_plan }) => [
      button(planName(plan), () => showPlan(plan, reload), "link", plan), " ",
      is_cost_plan && badge("cost plan"),
      title !== planName(plan) && h("small", null, withoutFolders(title)),
    ];
    const columns = [
      ["Plan", name, "wraps.wide"],
      ["Currency", (each) => each.currency, "minor"],
      ["In force", (each) => (each.revision ? twoLines(h("code", null, each.revision), moment(each.published)) : muted("not used yet"))],
      ["Accounts", (each) => each.accounts || muted("–"), "number"],
    ];
    paint(list, table(columns, tariffs.toSorted((a, b) => !a.revision - !b.revision), (each) => each.plan));
  });
  return [
    heading("Tariffs", "Choose a plan to see its revisions", isAdmin() && button("Upload a deck", () => uploadDeck(null, reload), "primary")),
    card("", list),
  ];
}

async function showPlan(plan, reload) {
  const { revisions } = await get("tariffs/revisions", { plan });
  const next = (text, step, tone) =>
    button(text, async () => {
      await step();
      element.close();
    }, tone);
  const current = revisions.find((each) => each.in_force)?.revision;
  const rollBack = ({ revision }) =>
    isAdmin() && revision !== current && next("Roll back", () => putInForce("rollback", { plan, revision }, "Roll back now", reload), "link");
  const columns = [
    ["Revision", (each) => h("code", null, each.revision)],
    ["Since", (each) => twoLines(moment(each.at), each.how)],
    ["", (each) => (each.in_force ? badge("in force", "good") : rollBack(each)), "number"],
  ];
  const element = dialog(
    planName(plan),
    revisions.length ? table(columns, revisions, (each) => each.at) : h("p", null, "It is published when it is first used."),
    isAdmin() && h(
      "div.actions", null,
      plan.endsWith(".toml") && next("Upload an update", () => uploadDeck(plan, reload)),
      next("Publish its file", () => putInForce("publish", { plan }, "Publish now", reload)),
    ),
  );
}

async function putInForce(action, body, confirmation, reload) {
  const trial = await send("POST", `tariffs/${action}`, { ...body, dry_run: true });
  if (!trial.is_new) return toast(`Revision ${trial.revision} is in force already.`);
  const confirm = async () => finish(await send("POST", `tariffs/${action}`, body), reload);
  ask(`Put revision ${trial.revision} in force?`, confirm, consequence(), warnings(trial.warnings), difference(trial), submit(confirmation));
}

function uploadDeck(plan, reload) {
  const path = plan ? "tariffs/update" : "tariffs/import";
  const preview = async ({ file, ...values }) => {
    const how = { ...values, plan, in_cents: Boolean(values.in_cents), skip_rejected: Boolean(values.skip_rejected) };
    const trial = await upload(path, file, { ...how, dry_run: true });
    ask(
      `Publish ${plan ? planName(plan) : values.name}?`, async () => finish(await upload(path, file, how), reload),
      h("strong", null, trial.summary), lines(trial.notes), warnings(trial.findings),
      plan && [difference(trial), consequence()],
      submit("Publish now"),
    );
  };
  ask(
    plan ? `Update ${planName(plan)}` : "Upload a deck", preview,
    fileField(),
    plan
      ? [
          choice("Codes that the deck lacks", "extent", [["", "As the deck says"], ["amendment", "Keep their price"], ["full", "End"]]),
          tick("Apply it although some rows are rejected", "skip_rejected"),
        ]
      : field("Name of the new plan: letters, digits, - and _", "name", { required: true, pattern: "[A-Za-z0-9][\\w\\-]*" }),
    readingFields(
      pair(field("Currency", "currency", { placeholder: "USD", maxlength: 3 }), field("Country code before each prefix", "country_code", { placeholder: "1" })),
      pair(field("Increment", "increment", { placeholder: "60/60" }), field("Valid from", "valid_from", { type: "date" })),
      pair(field("Time zone", "timezone", { placeholder: "UTC" }), choice("Of two prices, keep", "on_conflict", [["", "Neither"], "first", "last", "highest", "lowest"])),
      tick("Prices are in cents", "in_cents"),
    ),
    submit("Read the deck"),
  );
}

function finish(done, reload) {
  if (done.warnings.length) dialog("It is in force", warnings(done.warnings));
  else toast("It is in force.");
  reload();
}

const consequence = () => h("p", null, "New calls are priced by it at once. Calls that were charged keep their price.");
const lines = (texts) => h("ul.lines", null, texts.map((text) => h("li", null, withoutFolders(text))));

function difference({ changes, total_changes: total }) {
  const shown = total > changes.length ? `; the first ${count(changes.length)} are shown` : "";
  return [h("strong", null, `${plural(total, "change")} to today’s and coming prices${shown}`), lines(changes)];
}
