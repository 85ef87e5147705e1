// Each shape with its timeline, from `/v1/shapes`.

import { axis, counted, duration, element, percent, row, show } from "./dom.js";

/**
 * @typedef {{ from: number, to: number, state: string }} Span
 * @typedef {{ id: string, rules: string[], summary: string, table: string, window_seconds: number | null,
 *   reads: number, rows: number, resting: string | null, timeline: Span[] }} Shape
 */

/** @param {{ total: number, shapes: Shape[] }} listing */
export function showShapes({ total, shapes }) {
  const open = new Set([...document.querySelectorAll("#shapes details[open]")].map((details) => details.id));
  const items = shapes.map((shape) => shapeItem(shape, open.has(shape.id)));
  if (total > shapes.length) {
    items.push(element("p", "item muted", `And ${total - shapes.length} more, which \`preagg jobs\` lists.`));
  }
  show("#shapes", items, "Nothing is stored yet. A shape appears when a query matches a rule.");
}

/** @param {Shape} shape @param {boolean} open */
function shapeItem(shape, open) {
  const title = shape.rules.map((rule) => element("span", "tag", rule));
  title.push(element("code", "muted", shape.id.slice(0, 12)));
  if (shape.resting) title.push(element("span", "bad", ` not in use: ${shape.resting}`));
  const facts = [
    counted(shape.reads, "read"),
    shape.window_seconds && `${duration(shape.window_seconds)} windows`,
    counted(shape.rows, "row"),
  ];
  const table = element("p", "muted", "Stored in ", element("code", "", shape.table));
  const details = element("details", "", element("summary", "", shape.summary), table);
  details.id = shape.id;
  details.toggleAttribute("open", open);
  return element("div", "item", row(title, facts.filter(Boolean).join(" · ")), details, ...timeline(shape.timeline));
}

/** @param {Span[]} spans in order, with no gaps */
function timeline(spans) {
  if (!spans.length) return [element("div", "timeline")];
  const [start, end] = [spans[0].from, spans[spans.length - 1].to];
  const pieces = spans.map((span) => {
    const piece = element("div", span.state);
    piece.title = `${span.state}: ${instant(span.from)} to ${instant(span.to)}`;
    piece.style.left = percent((span.from - start) / (end - start));
    piece.style.width = percent((span.to - span.from) / (end - start));
    return piece;
  });
  return [element("div", "timeline", ...pieces), axis(instant(start), `${instant(end)} UTC`)];
}

/** @param {number} at */
function instant(at) {
  return new Date(at * 1000).toISOString().slice(0, 16).replace("T", " ").replace(" 00:00", "");
}
