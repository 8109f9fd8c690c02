// Drawing on a canvas: scales, a grid, lines and bars.

/** @typedef {[time: number, value: number | null]} Point */
/** @typedef {{ ticks: number[], label: (value: number) => string, log?: boolean }} Axis */

const style = getComputedStyle(document.documentElement);
/** @param {"edge" | "text" | "muted" | "paced" | "warm" | "lost" | "shade"} name */
export const colour = (name) => style.getPropertyValue(`--${name}`);

/** One frame of a plot whose right edge is the time `end`. Making it clears the canvas. */
export class Plot {
  /** @type {(value: number) => number} */
  y = (value) => value;

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {number} end
   * @param {number} span
   */
  constructor(canvas, end, span, left = 34) {
    const { clientWidth: width, clientHeight: height } = canvas;
    canvas.width = Math.round(width * devicePixelRatio);
    canvas.height = Math.round(height * devicePixelRatio);
    const pen = canvas.getContext("2d");
    if (!pen) throw new Error("this browser cannot draw");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = `11px ${style.fontFamily}`;
    pen.textBaseline = "middle";
    this.pen = pen;
    this.left = left;
    this.right = width;
    this.top = 7;
    this.bottom = height - 18;
    /** @param {number} time */
    this.x = (time) => Math.max(left, width - ((end - time) / span) * (width - left));
    this.text(`${span} s ago`, left, height - 6, "left");
    this.text("now", width, height - 6, "right");
  }

  /**
   * Scales values from the first tick at `bottom` to the last at `top`, and draws the grid.
   * @param {Axis} axis
   */
  grid({ ticks, label, log }, top = this.top, bottom = this.bottom) {
    const warp = log ? Math.log : Number;
    const [low, high] = [warp(ticks[0]), warp(ticks[ticks.length - 1])];
    this.y = (value) =>
      bottom - Math.min(1, Math.max(0, (warp(value) - low) / (high - low))) * (bottom - top);
    for (const tick of ticks) {
      this.pen.fillStyle = colour("edge");
      this.pen.fillRect(this.left, Math.round(this.y(tick)), this.right - this.left, 1);
      this.text(label(tick), this.left - 6, this.y(tick), "right");
    }
  }

  /** @type {(text: string, x: number, y: number, align: CanvasTextAlign) => void} */
  text(text, x, y, align) {
    this.pen.fillStyle = colour("muted");
    this.pen.textAlign = align;
    this.pen.fillText(text, x, y);
  }

  /**
   * A null value breaks the line.
   * @type {(points: Point[], stroke: string, dash?: number[]) => void}
   */
  line(points, stroke, dash = []) {
    const { pen } = this;
    Object.assign(pen, { strokeStyle: stroke, lineWidth: 1.6, lineJoin: "round" });
    pen.setLineDash(dash);
    pen.beginPath();
    points.forEach(([time, value], index) => {
      if (value === null) return;
      const joins = index > 0 && points[index - 1][1] !== null && this.x(time) > this.left;
      pen[joins ? "lineTo" : "moveTo"](this.x(time), this.y(value));
    });
    pen.stroke();
  }

  /** @type {(start: number, end: number, low: number, high: number, fill: string) => void} */
  bar(start, end, low, high, fill) {
    if (high <= low || this.x(end) <= this.left) return;
    const height = Math.max(1.5, this.y(low) - this.y(high));
    this.pen.fillStyle = fill;
    this.pen.fillRect(this.x(start), this.y(low) - height, Math.max(1.5, this.x(end) - this.x(start)), height);
  }

  /** @param {[start: number, end: number][]} spans */
  shade(spans) {
    this.pen.fillStyle = colour("shade");
    for (const [start, end] of spans) {
      this.pen.fillRect(this.x(start), this.top, this.x(end) - this.x(start), this.bottom - this.top);
    }
  }
}

/**
 * Three round ticks from `low` that hold every value, and span at least `least`.
 * @type {(values: (number | null)[], least: number, low?: number) => number[]}
 */
export function ticks(values, least, low = 0) {
  const half = Math.max(least, ...values.map((value) => (value ?? low) - low)) / 2;
  const unit = 10 ** Math.floor(Math.log10(half));
  const step = unit * ([1, 2, 3, 5].find((digit) => digit * unit >= half) ?? 10);
  return [low, low + step, low + 2 * step];
}
