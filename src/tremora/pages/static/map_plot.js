/** A scatter plot on a canvas, which stays quick with 50,000 points. */
class Scatter {
  static MARGIN = { left: 62, right: 10, top: 6, bottom: 40 };

  constructor(canvas, rings) {
    Object.assign(this, { canvas, rings, colors: [], selected: null, linked: [] });
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  /** Each axis is {name, kind, values}; null values are not drawn. */
  setAxes(x, y) {
    this.axes = [x, y];
    this.fit();
  }

  fit() {
    this.ranges = this.axes.map(({ values }) => {
      let [low, high] = [Infinity, -Infinity];
      for (const value of values) if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
      const margin = (high - low) * 0.04 || 1;
      return [low - margin, high + margin];
    });
    this.draw();
  }

  /** The pixels at which each axis starts and ends. */
  get frame() {
    const { left, right, top, bottom } = Scatter.MARGIN;
    return [[left, this.canvas.clientWidth - right], [this.canvas.clientHeight - bottom, top]];
  }

  scales() {
    return this.frame.map(([from, to], axis) => {
      const [low, high] = this.ranges[axis];
      return (value) => (value === null ? NaN : from + ((value - low) / (high - low)) * (to - from));
    });
  }

  /** Zoom by `factor` about the pixel `at`, after moving the view by `shift` pixels. */
  move(shift, factor = 1, at = [0, 0]) {
    this.ranges = this.frame.map(([from, to], axis) => {
      const [low, high] = this.ranges[axis];
      const perPixel = (high - low) / (to - from);
      const fixed = low + (at[axis] - from) * perPixel;
      return [low, high].map((end) => fixed + (end - fixed) / factor - shift[axis] * perPixel);
    });
    this.draw();
  }

  nearest([px, py], within = 14) {
    let [best, least] = [null, within ** 2];
    this.pixels?.[0].forEach((x, i) => {
      const distance = (x - px) ** 2 + (this.pixels[1][i] - py) ** 2;
      if (this.colors[i] && distance < least) [best, least] = [i, distance];
    });
    return best;
  }

  draw() {
    this.pending ??= requestAnimationFrame(() => {
      this.pending = null;
      this.paint(this.canvas, devicePixelRatio);
    });
  }

  /** Paint at `density` device pixels per pixel, leaving `header` pixels free above the plot. */
  paint(canvas, density, header = 0) {
    canvas.width = this.canvas.clientWidth * density;
    canvas.height = (this.canvas.clientHeight + header) * density;
    const pen = canvas.getContext("2d");
    pen.fillStyle = "#fff";
    pen.fillRect(0, 0, canvas.width, canvas.height);
    pen.scale(density, density);
    pen.font = `12px ${getComputedStyle(document.body).fontFamily}`;
    pen.save();
    pen.translate(0, header);
    const scales = this.scales();
    this.pixels = this.axes.map(({ values }, axis) => Float32Array.from(values, scales[axis]));
    this.paintAxes(pen, scales);
    this.paintPoints(pen);
    pen.restore();
    return pen;
  }

  paintAxes(pen, [toX, toY]) {
    const [[left, right], [bottom, top]] = this.frame;
    Object.assign(pen, { strokeStyle: "#edf0f3", fillStyle: "#5a6673", textAlign: "center", textBaseline: "middle" });
    pen.beginPath();
    for (const [value, text] of ticks(this.ranges[0], this.axes[0].kind, (right - left) / 110)) {
      pen.moveTo(toX(value), top);
      pen.lineTo(toX(value), bottom);
      pen.fillText(text, toX(value), bottom + 12);
    }
    const upright = (text, x, y) => {
      pen.save();
      pen.translate(x, y);
      pen.rotate(-Math.PI / 2);
      pen.fillText(text, 0, 0);
      pen.restore();
    };
    for (const [value, text] of ticks(this.ranges[1], this.axes[1].kind, (bottom - top) / 90)) {
      pen.moveTo(left, toY(value));
      pen.lineTo(right, toY(value));
      upright(text, left - 12, toY(value));
    }
    pen.stroke();
    Object.assign(pen, { strokeStyle: "#c5ccd4", fillStyle: "#1c2530" });
    pen.strokeRect(left, top, right - left, bottom - top);
    pen.fillText(this.axes[0].name, (left + right) / 2, bottom + 31);
    upright(this.axes[1].name, left - 34, (top + bottom) / 2);
    pen.beginPath();
    pen.rect(left, top, right - left, bottom - top);
    pen.clip();
  }

  paintPoints(pen) {
    const [xs, ys] = this.pixels;
    const radius = Math.min(5, Math.max(1.3, 85 / Math.sqrt(xs.length)));
    const circle = (i, size) => {
      pen.beginPath();
      pen.arc(xs[i], ys[i], size, 0, 2 * Math.PI);
    };
    Object.assign(pen, { globalAlpha: 0.85, strokeStyle: "#fff", lineWidth: 0.7 });
    for (let step = 0; step < xs.length; step++) {
      const i = (step * 1000003) % xs.length; // shuffled, so that no class always lies on top
      if (!this.colors[i]) continue;
      pen.fillStyle = this.colors[i];
      circle(i, radius);
      pen.fill();
      if (radius > 2.5) pen.stroke();
    }
    Object.assign(pen, { globalAlpha: 1, strokeStyle: "#b8321a", lineWidth: 1.2 });
    for (const i of this.rings.filter((ringed) => this.colors[ringed])) {
      circle(i, radius + 3);
      pen.stroke();
    }
    if (this.selected === null) return;
    Object.assign(pen, { strokeStyle: "#1c2530", lineWidth: 0.8 });
    pen.beginPath();
    for (const i of this.linked) {
      pen.moveTo(xs[this.selected], ys[this.selected]);
      pen.lineTo(xs[i], ys[i]);
    }
    pen.stroke();
    Object.assign(pen, { fillStyle: this.colors[this.selected] ?? "#fff", lineWidth: 2.2 });
    circle(this.selected, 7.5);
    pen.fill();
    pen.stroke();
  }
}

const isoTime = (seconds) => new Date(seconds * 1000).toISOString().slice(0, 19).replace("T", " ");

/** Round values within a range, at most about `most`, each with its label. */
function ticks([low, high], kind, most) {
  const rough = (high - low) / Math.max(most, 1);
  if (kind === "time" && rough > 15 * 86400) {
    const months = [1, 2, 3, 6, 12, 24, 60, 120, 600].find((n) => n * 30.4 * 86400 >= rough) ?? 1200;
    const found = [];
    for (let month = Math.floor(new Date(low * 1000).getUTCFullYear() / 100) * 1200; ; month += months) {
      const value = Date.UTC(Math.floor(month / 12), month % 12) / 1000;
      if (!(value <= high)) return found;
      if (value >= low) found.push([value, isoTime(value).slice(0, months < 12 ? 7 : 4)]);
    }
  }
  const decade = 10 ** Math.floor(Math.log10(rough));
  const clock = [1, 10, 60, 300, 900, 3600, 10800, 21600, 86400, 172800, 604800, 1296000];
  const step = (kind === "time" ? clock : [1, 2, 5, 10].map((n) => n * decade)).find((size) => size >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => {
    const value = (first + i) * step;
    if (kind !== "time") return [value, String(Number(value.toPrecision(10)))];
    return [value, step >= 86400 ? isoTime(value).slice(0, 10) : isoTime(value).slice(5, step < 60 ? 19 : 16)];
  });
}
