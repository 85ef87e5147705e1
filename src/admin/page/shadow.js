// What comparisons with the source have found, from `/v1/shadow`.

import { count, counted, element, row, show } from "./dom.js";

/**
 * @typedef {{ matched: number, mismatched: number, inconclusive: number, skipped: number, speedup: number | null }} Counts
 * @typedef {{ names: string[], types: string[], rows: string[][], differing_rows: number, total_rows: number }} Excerpt
 * @typedef {{ differs_in: string, query: string | null, source: Excerpt, stored: Excerpt }} Mismatch
 * @typedef {{ rule: string, shape: string, summary: string, switched_off: boolean, last_mismatch: Mismatch | null }} Shape
 * @typedef {{ result: string, reason: string, meaning: string, queries: number }} Reason
 */

const MAX_REASONS = 5;

/** @param {{ rules: (Counts & { rule: string })[], shapes: (Counts & Shape)[], reasons: Reason[] }} report */
export function showShadow({ rules, shapes, reasons }) {
  const items = [
    ...rules.map(ruleItem),
    ...shapes.flatMap((shape) => (shape.last_mismatch ? [mismatchItem(shape, shape.last_mismatch)] : [])),
  ];
  if (reasons.length) items.push(element("div", "item", ...reasons.slice(0, MAX_REASONS).map(reasonRow)));
  show("#shadow", items, "Nothing was compared yet. That takes a rule in shadow mode, or one with verify_sample.");
}

/** @param {Counts & { rule: string }} rule */
function ruleItem({ rule, matched, mismatched, inconclusive, skipped, speedup }) {
  const title = [
    element("span", "tag", rule),
    `${count(matched)} matched, `,
    element("span", mismatched ? "bad" : "", `${count(mismatched)} mismatched`),
  ];
  const facts = [`${count(inconclusive)} inconclusive`, `${count(skipped)} skipped`];
  if (speedup) facts.push(`speed-up ${speedup.toFixed(1)}×`);
  return element("div", "item", row(title, facts.join(" · ")));
}

/** @param {Reason} reason */
function reasonRow({ result, reason, meaning, queries }) {
  return row([element("code", "", reason), element("span", "muted", ` ${meaning}`)], `${count(queries)} ${result}`);
}

/** @param {Counts & Shape} shape @param {Mismatch} mismatch */
function mismatchItem(shape, mismatch) {
  const id = shape.shape.slice(0, 12);
  const title = [
    element("span", "tag", shape.rule),
    element("code", "muted", id),
    element("span", "bad", ` ${counted(shape.mismatched, "mismatch", "mismatches")} in ${mismatch.differs_in}`),
  ];
  const state = shape.switched_off ? `switched off until: preagg invalidate --shape ${id}` : "on again";
  const withTypes = mismatch.differs_in === "columns";
  const sides = [excerpt("Source", mismatch.source, withTypes), excerpt("Stored", mismatch.stored, withTypes)];
  const query = element("pre", "", mismatch.query ?? shape.summary);
  return element("div", "item mismatch", row(title, state), query, element("div", "sides", ...sides));
}

/** @param {string} side @param {Excerpt} excerpt @param {boolean} withTypes */
function excerpt(side, { names, types, rows, differing_rows, total_rows }, withTypes) {
  /** @param {string} tag @param {string[]} cells */
  const line = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  const caption = element("caption", "muted", `${side}: ${count(differing_rows)} of ${counted(total_rows, "row")}`);
  const body = (withTypes ? [types] : rows).map((cells) => line("td", cells));
  return element("div", "", element("table", "", caption, line("th", names), ...body));
}
