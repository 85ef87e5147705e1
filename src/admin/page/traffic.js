// The panels that `/v1/status` feeds.

import { axis, count, counted, duration, element, find, percent, row, show } from "./dom.js";

/**
 * @typedef {{ at: number, hits: number, fills: number, others: number, saved_seconds: number, saved_rows: number }} Totals
 * @typedef {{ code: string, meaning: string, count: number }} Reason
 * @typedef {{ kind: string, name: string, table?: string, mode?: string }} Rule
 * @typedef {{ version: string, series: Totals[], reasons: Reason[], rules: Rule[], rules_error: string | null }} Status
 */

const COLUMNS = 60;

/** @param {Status} status */
export function showTraffic({ series, reasons, rules }) {
  const whole = between(series[0], series[series.length - 1]);
  const queries = whole.hits + whole.fills + whole.others;
  find("#hit-rate").textContent = queries ? `${+((100 * whole.hits) / queries).toFixed(1)}%` : "–";
  find("#queries").textContent = `${counted(whole.hits, "hit")} in ${counted(queries, "query", "queries")}`;
  find("#time-saved").textContent = duration(whole.saved_seconds);
  find("#rows-saved").textContent = `${counted(whole.saved_rows, "row")} not read`;

  const steps = series.slice(1).map((totals, i) => between(series[i], totals));
  chart("#query-chart", steps, count, (step) => ({ stored: step.hits, pending: step.fills, other: step.others }));
  chart("#saved-chart", steps, duration, (step) => ({ stored: step.saved_seconds }));

  const top = reasons.slice(0, 6).map((reason) => reasonItem(reason, reasons[0].count));
  show("#reasons", top, "No query has been passed through since the proxy started.");
  show("#rules", rules.map(ruleItem), "There are no rules yet. `preagg suggest` writes some from the query log.");
}

/** @param {Totals} earlier @param {Totals} later @returns {Totals} */
function between(earlier, later) {
  return {
    at: later.at,
    hits: later.hits - earlier.hits,
    fills: later.fills - earlier.fills,
    others: later.others - earlier.others,
    saved_seconds: later.saved_seconds - earlier.saved_seconds,
    saved_rows: later.saved_rows - earlier.saved_rows,
  };
}

/**
 * Stacked columns, the newest on the right.
 * @param {string} selector
 * @param {Totals[]} steps
 * @param {(value: number) => string} format
 * @param {(step: Totals) => Record<string, number>} parts values by the class that colours them
 */
function chart(selector, steps, format, parts) {
  const total = (/** @type {Totals} */ step) => Object.values(parts(step)).reduce((a, b) => a + b);
  const highest = Math.max(0, ...steps.map(total));
  const columns = steps.map((step) => {
    const column = element("div", "column");
    column.title = `${clock(step.at)}: ${Object.values(parts(step)).map(format).join(" / ")}`;
    for (const [colour, value] of Object.entries(parts(step))) {
      column.appendChild(element("div", colour)).style.height = percent(value / (highest || 1));
    }
    return column;
  });
  const spare = Array.from({ length: Math.max(0, COLUMNS - steps.length) }, () => element("div", "column"));
  const started = spare.length ? "The proxy started at " : "";
  show(selector, [
    axis(format(highest)),
    element("div", "columns", ...spare, ...columns),
    axis(steps.length ? started + clock(steps[0].at) : "", "now"),
  ]);
}

/** @param {number} at */
function clock(at) {
  return new Date(at * 1000).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
}

/** @param {Reason} reason @param {number} most */
function reasonItem(reason, most) {
  const bar = element("div", "other");
  bar.style.width = percent(reason.count / most);
  const title = row([element("code", "tag", reason.code)], count(reason.count));
  return element("div", "item", title, element("p", "muted", reason.meaning), element("div", "timeline thin", bar));
}

/** @param {Rule} rule */
function ruleItem({ kind, name, table, mode }) {
  const title = [element("span", "tag", name), element("code", "", table ?? "")];
  return element("div", "item", row(title, mode ? `${kind}, ${mode}` : kind));
}
