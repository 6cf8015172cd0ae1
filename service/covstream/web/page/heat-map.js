/** The heat map: pointing, choosing a pair, and zooming, by mouse, touch or keyboard. */

/** @import { Entry, Matrix, Pair, Scope } from "./api.js" */
/** @import { Layout, Viewport } from "./heat-painter.js" */
import { get } from "./api.js";
import { html, patch, Widget } from "./dom.js";
import { Cells, paint } from "./heat-painter.js";
import { pairName } from "./parts.js";
import { amended } from "./route.js";
import { bounds, correlation, count, counted, figure, relation } from "./words.js";

/**
 * @typedef {object} Model
 * @property {string} id
 * @property {Scope} scope
 * @property {Matrix} matrix
 * @property {Pair?} pair
 * @property {string[]} silent
 * @property {string | undefined} blamed
 * @property {number?} level
 *
 * @typedef {[row: number, column: number]} Cell
 */

const CLOSEST = 12; // features across
const ZOOM = 4;
const LEAST_CHOOSABLE = 8; // pixels
const REST_MS = 60;
const HELP = "Correlations. Arrow keys move, Enter shows the pair, and plus and minus zoom.";
/** @type {Record<string, Cell>} */
const STEPS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

/** @type {(value: number, most: number) => number} */
const within = (value, most) => Math.max(0, Math.min(most, value));

/** @extends {Widget<Model>} */
class HeatMap extends Widget {
  #canvas = document.createElement("canvas");
  #chosenBox = document.createElement("div");
  #cursorBox = document.createElement("div");
  #tip = document.createElement("div");
  #footer = document.createElement("div");
  #resizes = new ResizeObserver(() => this.draw());
  #dark = matchMedia("(prefers-color-scheme: dark)");
  #cells = new Cells({ features: [], cells: "" });
  /** @type {Matrix | undefined} */
  #decoded;
  /** @type {Viewport} */
  #viewport = { row: 0, column: 0, size: 0 };
  /** @type {Layout} */
  #layout = { left: 0, top: 0, cell: 1 };
  /** What the canvas was last painted from, besides the matrix. */
  #painted = "";
  /** @type {Cell?} */
  #cursor = null;
  /** @type {{about: string, entry: Entry} | undefined} */
  #details;
  #asking = 0;

  connectedCallback() {
    const canvas = this.#canvas;
    Object.assign(canvas, { tabIndex: 0, role: "application", ariaLabel: HELP });
    Object.assign(this.#tip, { className: "tip", role: "tooltip", ariaLive: "polite" });
    this.#chosenBox.className = "box chosen";
    this.#cursorBox.className = "box";
    this.#footer.className = "toolbar small";
    this.append(canvas, this.#chosenBox, this.#cursorBox, this.#tip, this.#footer);

    canvas.onpointermove = (event) => this.#point(this.#cellAt(event));
    canvas.onpointerleave = (event) => event.pointerType === "touch" || this.#point(null);
    canvas.onblur = () => this.#point(null);
    canvas.onkeydown = (event) => this.#press(event);
    canvas.onclick = (event) => {
      this.#point(this.#cellAt(event));
      if (this.#layout.cell < LEAST_CHOOSABLE) this.#zoom(1 / ZOOM);
      else this.#choose();
    };
    this.#footer.onclick = ({ target }) => {
      if (target instanceof HTMLButtonElement) this.#zoom(Number(target.value));
    };
    this.#dark.onchange = () => this.draw();
    this.#resizes.observe(this);
    this.draw();
  }

  disconnectedCallback() {
    this.#dark.onchange = null;
    this.#resizes.disconnect();
  }

  /** @override */
  draw() {
    if (!this.model || !this.clientWidth) return;
    const { matrix, pair, silent, blamed } = this.model;
    const { features } = matrix;
    if (features.length !== this.#cells.features.length) {
      this.#viewport = { row: 0, column: 0, size: features.length };
      this.#cursor = null;
    }
    const look = JSON.stringify([
      this.#viewport,
      this.clientWidth,
      devicePixelRatio,
      this.#dark.matches,
      silent,
      blamed,
    ]);
    if (matrix !== this.#decoded || look !== this.#painted) {
      if (matrix !== this.#decoded) this.#cells = new Cells(matrix);
      const gone = new Set(silent);
      const scene = { cells: this.#cells, viewport: this.#viewport, blamed };
      const flags = features.map((each) => gone.has(each));
      this.#layout = paint(this.#canvas, this.clientWidth, { ...scene, silent: flags });
      this.#decoded = matrix;
      this.#painted = look;
    }
    this.#frame(this.#chosenBox, pair && [features.indexOf(pair.a), features.indexOf(pair.b)]);
    this.#drawFooter();
    this.#drawTip();
    this.#askForDetails();
  }

  /** @type {(event: MouseEvent) => Cell?} */
  #cellAt({ offsetX, offsetY }) {
    const { left, top, cell } = this.#layout;
    const { row, column, size } = this.#viewport;
    const [y, x] = [Math.floor((offsetY - top) / cell), Math.floor((offsetX - left) / cell)];
    return Math.min(x, y) < 0 || Math.max(x, y) >= size ? null : [row + y, column + x];
  }

  /** @param {Cell?} cell */
  #point(cell) {
    if (String(cell) === String(this.#cursor)) return;
    this.#cursor = cell;
    this.draw();
  }

  #choose() {
    const [a, b] = this.#cursor?.map((k) => this.#cells.features[k]) ?? [];
    if (a !== b) location.hash = amended({ a, b });
  }

  /** Around the cursor, or else the middle. @param {number} factor */
  #zoom(factor) {
    const p = this.#cells.features.length;
    const old = this.#viewport;
    const [i, j] = this.#cursor ?? [old.row + old.size / 2, old.column + old.size / 2];
    const size = Math.min(p, Math.max(CLOSEST, Math.round(old.size * factor)));
    const [row, column] = [i, j].map((k) => within(Math.round(k - size / 2), p - size));
    this.#viewport = { row, column, size };
    this.draw();
  }

  /** @param {KeyboardEvent} event */
  #press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key === "Enter" || event.key === " ") this.#choose();
    else if (event.key === "+" || event.key === "=") this.#zoom(1 / ZOOM);
    else if (event.key === "-") this.#zoom(ZOOM);
    else if (event.key === "Escape") this.#point(null);
    else if (event.key in STEPS) this.#move(STEPS[event.key], event.shiftKey ? 10 : 1);
    else return;
    event.preventDefault();
  }

  /** The viewport follows the cursor. @type {(step: Cell, times: number) => void} */
  #move([down, right], times) {
    const last = this.#cells.features.length - 1;
    const { row, column, size } = this.#viewport;
    const [i, j] = this.#cursor ?? [row, column];
    /** @type {Cell} */
    const to = [within(i + down * times, last), within(j + right * times, last)];
    /** @type {(first: number, k: number) => number} */
    const follow = (first, k) => Math.min(k, Math.max(first, k - size + 1));
    this.#viewport = { row: follow(row, to[0]), column: follow(column, to[1]), size };
    this.#point(to);
  }

  /** Puts `box` around a cell, or hides it. @type {(box: HTMLElement, cell: Cell?) => void} */
  #frame(box, cell) {
    const { row, column, size } = this.#viewport;
    const [y, x] = cell ? [cell[0] - row, cell[1] - column] : [-1, -1];
    const { left, top, cell: side } = this.#layout;
    box.hidden = Math.min(x, y) < 0 || Math.max(x, y) >= size;
    box.style.left = `${left + (x + 0.5) * side}px`;
    box.style.top = `${top + (y + 0.5) * side}px`;
    box.style.width = box.style.height = `${Math.max(side, 8)}px`;
  }

  #drawFooter() {
    const p = this.#cells.features.length;
    const { size } = this.#viewport;
    /** @type {(label: string, value: number, disabled: boolean) => Element} */
    const button = (label, value, disabled) =>
      html("button", { class: "button", value, disabled }, label);
    const legend = ["−1 opposite", html("span", { class: "ramp" }), "+1 together"];
    const grey = this.model?.silent.length || this.#cells.hasUndefined;
    if (grey) legend.push(html("span", { class: "swatch" }, "no figure"));
    const zoom = [
      size < p && html("span", { class: "muted" }, `${count(size)} of ${count(p)}`),
      button("Zoom in", 1 / ZOOM, size <= CLOSEST),
      button("Zoom out", ZOOM, size === p),
    ];
    patch(this.#footer, [
      html("span", { class: "group muted" }, ...legend),
      html("span", { class: "group" }, ...(p > CLOSEST ? zoom : [])),
    ]);
  }

  #question() {
    const [a, b] = this.#cursor?.map((k) => this.#cells.features[k]) ?? [];
    return { id: this.model?.id, scope: this.model?.scope, a, b };
  }

  /** The matrix holds only the values; a cell's bounds and rows are fetched once the cursor rests. */
  #askForDetails() {
    clearTimeout(this.#asking);
    if (!this.#cursor) return;
    const question = this.#question();
    this.#asking = setTimeout(async () => {
      const entry = await get("entry", question).catch(() => undefined);
      this.#details = entry && { about: JSON.stringify(question), entry };
      this.#drawTip();
    }, REST_MS);
  }

  #drawTip() {
    const tip = this.#tip;
    this.#frame(this.#cursorBox, this.#cursor);
    tip.hidden = !this.#cursor;
    if (!this.#cursor || !this.model) return;
    const question = this.#question();
    const entry =
      this.#details?.about === JSON.stringify(question) ? this.#details.entry : undefined;
    const value = entry ? entry.value : this.#cells.value(...this.#cursor);
    const { level, silent } = this.model;
    const stale = silent.includes(question.a) || silent.includes(question.b);
    const range = entry?.lower != null && `${count(100 * (level ?? 0))}% bounds: ${bounds(entry)}`;
    const rows = entry?.rows != null ? `${counted(Math.round(entry.rows), "row")}, ` : "";
    const lines = [
      stale ? "Stale: a feature has gone silent" : `They ${relation(value)}`,
      entry ? range || "No bounds" : "…",
      entry ? `${rows}covariance ${figure(entry.covariance)}` : "…",
    ];
    patch(tip, [
      html("div", { class: "spread strong" }, pairName(question), correlation(value)),
      ...lines.map((line) => html("div", {}, line)),
    ]);
    const { offsetLeft, offsetTop, offsetHeight } = this.#cursorBox;
    tip.style.left = `${within(offsetLeft - tip.offsetWidth / 2, this.clientWidth - tip.offsetWidth)}px`;
    tip.style.top = `${offsetTop + offsetHeight / 2 + 8}px`;
  }
}

customElements.define("heat-map", HeatMap);

/** @param {Model} model */
export const heatMap = (model) => Object.assign(new HeatMap(), { model });
