// The pieces that pages are made of.

import { ApiError, at } from "./api.js";
import { h, svg } from "./dom.js";
import { rounded, sentence } from "./words.js";

const ICONS = {
  overview: "M4 20V11M10 20V4M16 20v-6M21 20H3",
  calls: "M5 4h4l2 5-2.5 1.5a11 11 0 0 0 5 5L15 13l5 2v4a1 1 0 0 1-1 1A16 16 0 0 1 4 5a1 1 0 0 1 1-1z",
  accounts: "M12 12a4 4 0 1 0 0-8 4 4 0 0 0 0 8zM4.5 20c1-3.3 3.9-5 7.5-5s6.5 1.7 7.5 5",
  cdrs: "M6 3h12v18l-3-2-3 2-3-2-3 2zM9.5 8h5M9.5 12h5",
  price: "M4 4h8l8.5 8.5-8 8L4 12zM8.5 8.5h.01",
  money: "M3 7h18v11H3zM12 15a2.5 2.5 0 1 0 0-5 2.5 2.5 0 0 0 0 5z",
  tariffs: "M4 5h16v14H4zM4 10h16M4 14.5h16M13 5v14",
  carriers: "M4 8h15l-3.5-3.5M20 16H5l3.5 3.5",
  changes: "M12 21a9 9 0 1 0 0-18 9 9 0 0 0 0 18zM12 7v5l3 2",
  alerts: "M6 16v-5a6 6 0 0 1 12 0v5l2 2H4zM10 21h4",
};

export function icon(name) {
  return svg("svg", { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: ICONS[name] }));
}

export const badge = (text, tone = "") => h(`span.badge.${tone}`, null, text);
export const muted = (...text) => h("span.muted", null, text);
export const twoLines = (first, second) => [first, second && h("small", null, second)];
/** What a narrow screen shows in place of a "minor" column. */
export const narrow = (text) => h("small.narrow", null, text);
export const accountLink = (name) => h("a", { href: at`#/accounts/${name}` }, h("bdi", null, name));

export function money(amount, currency = "") {
  return h("span.money", null, amount.replace("-", "−"), currency && [" ", h("span.currency", null, currency)]);
}

/** A sum has the currency's decimals. Only prices and single calls show more. */
export function sum(amount, currency, named = true) {
  return amount === null ? muted("–") : money(rounded(amount, currency), named ? currency : "");
}

export function heading(title, about, ...actions) {
  return h(
    "header.heading", null,
    h("div", null, h("h1", null, title), about && h("p.muted", null, about)),
    h("div.actions", null, actions),
  );
}

export function card(title, content, ...actions) {
  return h(
    "section.card", { "aria-label": title },
    title && h("header", null, h("h2", null, title), h("div.actions", null, actions)),
    content,
  );
}

export function tile(label, value, note) {
  return h("div.tile", null, h("div.muted", null, label), h("strong", null, value), h("small", null, note));
}

export function empty(name, title, ...advice) {
  return h("div.empty", null, icon(name), h("strong", null, title), h("p.muted", null, advice));
}

/** A column is [title, cell(row), classes]; "minor" ones are left out on a narrow screen. */
export function table(columns, rows, keyOf, onOpen) {
  const line = (row) =>
    h(
      onOpen ? "tr.opens" : "tr",
      { "data-key": keyOf(row), onclick: onOpen && ((event) => event.target.closest("a, button") || onOpen(row)) },
      columns.map(([, cell, classes = ""]) => h(`td.${classes}`, null, cell(row))),
    );
  const titles = columns.map(([title, , classes = ""]) => h(`th.${classes}`, { scope: "col" }, title));
  return h("div.scrolls", null, h("table", null, h("thead", null, h("tr", null, titles)), h("tbody", null, rows.map(line))));
}

/** Pairs of a name and a value; those with no value are left out. */
export function facts(pairs) {
  const given = pairs.filter(([, value]) => value);
  return h("dl.facts", null, given.map(([name, value]) => [h("dt", null, name), h("dd", null, value)]));
}

/** The bar is only a picture, so it may go by floating point. */
export function gauge(label, used, size, words, note) {
  const share = size === null ? 0 : Number(size) > 0 ? Math.min(1, Number(used) / Number(size)) : 1;
  const tone = share >= 1 ? "bad" : share >= 0.8 ? "warn" : "";
  return h(
    "div.gauge", null,
    h("div", null, h("strong", null, label), muted(words)),
    h(`progress.${tone}`, { max: 1, value: share, "aria-label": label }),
    h("small", null, note),
  );
}

export function field(label, name, attributes = {}) {
  return h("label.field", null, h("span", null, label), h("input", { name, autocomplete: "off", ...attributes }));
}

/** An option is a value, or [value, text]. */
export function choice(label, name, options, chosen) {
  const option = (each) => {
    const [value, text] = Array.isArray(each) ? each : [each, each];
    return h("option", { value, selected: value === chosen }, text);
  };
  return h("div.field", null, h("label", null, h("span", null, label), h("select", { name, "aria-label": label }, options.map(option))));
}

export function tick(label, name, checked = false, value = "on") {
  return h("label.tick", null, h("input", { type: "checkbox", name, checked, value }), label);
}

export const pair = (...fields) => h("div.pair", null, fields);
export const warnings = (texts) => texts.length > 0 && h("div.banner.warn", null, texts.map((text) => h("p", null, sentence(text))));

/** A button whose failure is told. `key` says what it acts on, for `paint`. */
export function button(text, action, tone = "", key = "") {
  let busy = false;
  async function onclick() {
    if (busy) return;
    busy = true;
    element.setAttribute("aria-busy", "true");
    try {
      await action();
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      toast(sentence(error.message));
    } finally {
      busy = false;
      element.removeAttribute("aria-busy");
    }
  }
  const element = h(`button.${tone}`, { type: "button", "data-key": `${text}${key}`, onclick }, text);
  return element;
}

export const submit = (text, tone = "primary") => h(`button.${tone}`, { type: "submit" }, text);

/** Runs `action(values, form)` once at a time, and shows what the API has against it. */
export function form(classes, action, ...children) {
  const complaint = h("p.complaint", { role: "alert" });
  let busy = false;
  async function onsubmit(event) {
    event.preventDefault();
    if (busy) return;
    busy = true;
    element.setAttribute("aria-busy", "true");
    complaint.textContent = "";
    for (const input of element.elements) input.removeAttribute("aria-invalid");
    try {
      await action(Object.fromEntries(new FormData(element)), element);
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      complaint.textContent = sentence(error.message);
      const input = element.elements.namedItem((error.field ?? "").replace(/^--/, "").replaceAll("-", "_"));
      input?.setAttribute?.("aria-invalid", "true");
      // What a file leaves open is asked for by the name of a flag, and its field is folded away.
      if (input || error.message.includes("--")) element.querySelector("details")?.setAttribute("open", "");
      input?.focus?.();
    } finally {
      busy = false;
      element.removeAttribute("aria-busy");
    }
  }
  const element = h(`form.${classes}`, { onsubmit }, children, complaint);
  return element;
}

export function dialog(title, ...children) {
  const element = h(
    "dialog",
    {
      "aria-label": title,
      onclose: () => element.remove(),
      onmousedown: (event) => event.target === element && element.close(),
    },
    h(
      "div", null,
      h("header", null, h("h2", null, title), h("button.quiet", { onclick: () => element.close() }, "Close")),
      children,
    ),
  );
  document.body.append(element);
  element.showModal();
  element.querySelector("input, select")?.focus();
  return element;
}

/** A dialog with a form, which closes once `action` has succeeded. */
export function ask(title, action, ...children) {
  const element = dialog(title, form("stack", async (values, fields) => {
    await action(values, fields);
    element.close();
  }, children));
}

export function toast(text) {
  const element = h("div.toast", { role: "status" }, text);
  document.querySelector(".toast")?.remove();
  document.body.append(element);
  setTimeout(() => element.remove(), 5000);
}
