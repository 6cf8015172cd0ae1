/** Paints a square part of a correlation matrix on a canvas, at any size. */

/** @import { Matrix } from "./api.js" */
import { correlation } from "./words.js";

const UNDEFINED_CELL = -128;
const LABEL_PITCH = 12; // pixels, as are the rest
const LEAST_SPACED = 9;
const LEAST_FIGURED = 32;
const LONGEST_LABEL = 130;
const SMALLEST_MAP = 220;
const LARGEST_MAP = 470;
const ROOMY_CELL = 56;

/** JSON Pointers without the steps that they all share. @param {string[]} names */
function withoutSharedPath(names) {
  let shared = names[0]?.startsWith("/") ? names[0].replace(/[^/]*$/, "") : "";
  while (!names.every((name) => name.startsWith(shared))) shared = shared.replace(/[^/]*\/$/, "");
  return names.map((name) => name.slice(shared.length));
}

/** A matrix of correlations in hundredths. */
export class Cells {
  /** @param {Matrix} matrix */
  constructor({ features, cells }) {
    const text = atob(cells);
    this.features = features;
    this.triangle = new Int8Array(text.length);
    for (let k = 0; k < text.length; k++) this.triangle[k] = text.charCodeAt(k);
    this.hasUndefined = this.triangle.includes(UNDEFINED_CELL);
    this.labels = withoutSharedPath(features);
  }

  /** @type {(i: number, j: number) => number} */
  hundredths(i, j) {
    return this.triangle[i > j ? (i * (i + 1)) / 2 + j : (j * (j + 1)) / 2 + i];
  }

  /** @type {(i: number, j: number) => number?} */
  value(i, j) {
    const cell = this.hundredths(i, j);
    return cell === UNDEFINED_CELL ? null : cell / 100;
  }
}

/**
 * @typedef {{row: number, column: number, size: number}} Viewport The features that are shown.
 * @typedef {{left: number, top: number, cell: number}} Layout Where they are, in CSS pixels.
 *
 * @typedef {object} Scene
 * @property {Cells} cells
 * @property {Viewport} viewport
 * @property {boolean[]} silent For each feature.
 * @property {string | undefined} blamed
 *
 * @typedef {object} Brush
 * @property {CanvasRenderingContext2D} context
 * @property {(name: string) => string} colour One of the style sheet's.
 * @property {string} family
 */

/** Sizes the canvas to `width`, and paints it. @type {(canvas: HTMLCanvasElement, width: number, scene: Scene) => Layout} */
export function paint(canvas, width, scene) {
  const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  const style = getComputedStyle(canvas);
  /** @type {Brush} */
  const brush = {
    context,
    colour: (name) => style.getPropertyValue(`--${name}`),
    family: style.fontFamily,
  };
  const size = Math.max(1, scene.viewport.size);

  context.font = `600 12px ${brush.family}`;
  const longest = Math.max(0, ...scene.cells.labels.map((each) => context.measureText(each).width));
  const room = Math.min(longest, LONGEST_LABEL, width / 4);
  const margin = Math.ceil(room) + 10;
  const side = Math.min(width - margin, LARGEST_MAP, Math.max(SMALLEST_MAP, ROOMY_CELL * size));
  const cell = side / size;
  const left = margin + Math.floor((width - margin - side) / 2);
  const upright = room > cell - 2;
  const top = upright ? margin : 24;
  const layout = { left, top, cell };

  const height = top + cell * size;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  context.scale(devicePixelRatio, devicePixelRatio);
  paintCells(brush, layout, scene);
  if (cell >= LEAST_SPACED) paintGaps(brush, layout, size);
  if (cell >= LEAST_FIGURED) paintFigures(brush, layout, scene);
  paintLabels(brush, layout, scene, room, upright);
  return layout;
}

/** The pixel for each number of hundredths, at 128 more. @param {Brush} brush */
function palette({ colour }) {
  const channels = (/** @type {string} */ name) =>
    [1, 3, 5].map((at) => Number.parseInt(colour(name).slice(at, at + 2), 16));
  const [negative, zero, positive, grey] = ["negative", "zero", "positive", "undefined"].map(
    channels,
  );
  const bytes = new Uint8ClampedArray(4 * 256);
  for (let cell = -100; cell <= 100; cell++) {
    const end = cell < 0 ? negative : positive;
    const mixed = zero.map((from, k) => from + ((end[k] - from) * Math.abs(cell)) / 100);
    bytes.set([...mixed, 255], 4 * (cell + 128));
  }
  bytes.set([...grey, 255], 4 * (UNDEFINED_CELL + 128));
  return new Uint32Array(bytes.buffer);
}

/**
 * Where cells are smaller than a dot, the dot shows the strongest of them: an average would hide
 * the one pair that matters.
 * @type {(brush: Brush, layout: Layout, scene: Scene) => void}
 */
function paintCells(
  brush,
  { left, top, cell },
  { cells, viewport: { row, column, size }, silent },
) {
  const dots = Math.max(1, Math.min(size, Math.floor((cell * size) / 2)));
  const dotOf = Int32Array.from({ length: size }, (_, k) => Math.floor((k * dots) / size));
  const strongest = new Int8Array(dots * dots).fill(UNDEFINED_CELL);
  for (let i = 0; i < size; i++) {
    if (silent[row + i]) continue;
    for (let j = 0; j < size; j++) {
      const value = cells.hundredths(row + i, column + j);
      if (value === UNDEFINED_CELL || silent[column + j]) continue;
      const at = dotOf[i] * dots + dotOf[j];
      if (strongest[at] === UNDEFINED_CELL || Math.abs(value) > Math.abs(strongest[at])) {
        strongest[at] = value;
      }
    }
  }
  const colours = palette(brush);
  const image = new ImageData(dots, dots);
  const pixels = new Uint32Array(image.data.buffer);
  for (let at = 0; at < pixels.length; at++) pixels[at] = colours[strongest[at] + 128];
  const small = new OffscreenCanvas(dots, dots);
  small.getContext("2d")?.putImageData(image, 0, 0);
  brush.context.imageSmoothingEnabled = false;
  brush.context.drawImage(small, left, top, cell * size, cell * size);
}

/** @type {(brush: Brush, layout: Layout, size: number) => void} */
function paintGaps({ context }, { left, top, cell }, size) {
  const gap = cell >= LEAST_FIGURED ? 2 : 1;
  for (let k = 1; k < size; k++) {
    context.clearRect(Math.round(left + k * cell - gap / 2), top, gap, size * cell);
    context.clearRect(left, Math.round(top + k * cell - gap / 2), size * cell, gap);
  }
}

/** @type {(brush: Brush, layout: Layout, scene: Scene) => void} */
function paintFigures(
  { context, colour, family },
  { left, top, cell },
  { cells, viewport, silent },
) {
  const [ink, onStrong] = [colour("ink"), colour("on-strong")];
  context.font = `${Math.min(14, Math.floor(cell / 3.3))}px ${family}`;
  context.textAlign = "center";
  context.textBaseline = "middle";
  for (let y = 0; y < viewport.size; y++) {
    for (let x = 0; x < viewport.size; x++) {
      const [i, j] = [viewport.row + y, viewport.column + x];
      const value = silent[i] || silent[j] ? null : cells.value(i, j);
      context.fillStyle = Math.abs(value ?? 0) > 0.7 ? onStrong : ink;
      context.fillText(correlation(value), left + (x + 0.5) * cell, top + (y + 0.5) * cell);
    }
  }
}

/** @type {(brush: Brush, layout: Layout, scene: Scene, room: number, upright: boolean) => void} */
function paintLabels({ context, colour, family }, { left, top, cell }, scene, room, upright) {
  const { cells, viewport, silent, blamed } = scene;
  // Where there is no room for every name, a few well apart are landmarks.
  const step = cell >= LABEL_PITCH ? 1 : Math.ceil((2 * LABEL_PITCH) / cell);
  /** Sets the pen, and cuts the name's start: names mostly differ at the end. @param {number} k */
  const label = (k) => {
    const name = cells.labels[k];
    const isBlamed = cells.features[k] === blamed;
    context.font = `${isBlamed ? 600 : 400} ${cell < 15 ? 11 : 12}px ${family}`;
    context.fillStyle = colour(isBlamed ? "incident" : silent[k] || step > 1 ? "muted" : "ink");
    let text = name;
    for (let kept = 40; kept > 0 && context.measureText(text).width > room + 1; kept--) {
      text = `…${[...name].slice(-kept).join("")}`;
    }
    return text;
  };
  context.textBaseline = "middle";
  for (let k = Math.floor(step / 2); k < viewport.size; k += step) {
    const middle = (k + 0.5) * cell;
    context.textAlign = "right";
    context.fillText(label(viewport.row + k), left - 8, top + middle);
    context.save();
    context.translate(left + middle, top - (upright ? 8 : 12));
    context.rotate(upright ? -Math.PI / 2 : 0);
    context.textAlign = upright ? "left" : "center";
    context.fillText(label(viewport.column + k), 0, 0);
    context.restore();
  }
}
