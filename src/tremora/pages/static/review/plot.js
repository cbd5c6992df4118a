/** Return round numbers between two, in at most `most` steps. */
function roundTicks(low, high, most) {
  const decade = 10 ** Math.floor(Math.log10((high - low) / most));
  return ticksEvery([1, 2, 5, 10].find((k) => (high - low) / (decade * k) <= most) * decade, low, high);
}

function ticksEvery(size, low, high) {
  const first = Math.ceil(low / size);
  return { size, values: Array.from({ length: Math.floor(high / size) - first + 1 }, (_, k) => (first + k) * size) };
}

const brief = (number) => String(Number(number.toPrecision(4)));
const isoTime = (posix) => new Date(Math.round(1000 * posix)).toISOString().slice(0, -1).replace("T", " ");
const unpack = (text) => {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return bytes;
};

/** Draws what the server's /view returns. `start` and `end` may run ahead of that, while the user zooms. */
class Plot {
  static LEFT = 44;
  static RIBBON = 18; // for the events' bars
  static CAPTION = 13; // for a trace's name and amplitude
  static AXIS = 22;
  static GAP = -32768;

  constructor(canvas) {
    Object.assign(this, { canvas, pen: canvas.getContext("2d"), image: element("canvas"), view: null, draft: null });
  }

  /** Take over a view. `names` are the traces' rows, which stay where a station has no data. */
  hold(view, names) {
    for (const trace of view.traces) trace.extremes = new Int16Array(unpack(trace.extremes).buffer);
    Object.assign(this, { view, names, shades: view.spectrogram && unpack(view.spectrogram.shades) });
  }

  /** Colour the spectrogram, from `ceiling` decibels below its peak down through `range` more. */
  tint(range, ceiling) {
    if (!this.view?.spectrogram) return;
    const colors = new Uint32Array(256);
    for (let shade = 0; shade < 256; shade++) {
      const share = 1 - ((1 - shade / 255) * fixed.depth_db - ceiling) / range;
      new Uint8Array(colors.buffer).set([...fixed.colormap[Math.round(255 * Math.min(Math.max(share, 0), 1))], 255], 4 * shade);
    }
    const { rows } = this.view.spectrogram;
    const pixels = new ImageData(this.shades.length / rows, rows);
    const words = new Uint32Array(pixels.data.buffer);
    for (let i = 0; i < words.length; i++) words[i] = colors[this.shades[i]];
    Object.assign(this.image, { width: pixels.width, height: rows }).getContext("2d").putImageData(pixels, 0, 0);
  }

  get columns() { return this.canvas.clientWidth - Plot.LEFT; }
  get bottom() { return this.canvas.clientHeight - Plot.AXIS; }
  /** Where the traces end and the spectrogram begins. */
  get divide() { return Plot.RIBBON + (this.bottom - Plot.RIBBON) * Math.min(0.2 + 0.1 * Math.max(this.names.length, 1), 0.64); }
  get rowHeight() { return (this.divide - Plot.RIBBON - 3) / this.names.length; }

  x(time) { return Plot.LEFT + ((time - this.start) / (this.end - this.start)) * this.columns; }
  time(x) { return this.start + ((x - Plot.LEFT) / this.columns) * (this.end - this.start); }

  y(hertz) {
    const [low, high, at] = [...this.view.range, Math.max(hertz, 1e-9)].map(this.view.log ? Math.log : Number);
    return this.bottom - Math.min(Math.max((at - low) / (high - low), 0), 1) * (this.bottom - this.divide);
  }

  hertz(y) {
    const [low, high] = this.view.range;
    const share = Math.min(Math.max((this.bottom - y) / (this.bottom - this.divide), 0), 1);
    return this.view.log ? low * (high / low) ** share : low + share * (high - low);
  }

  /** Return a time as the axis has it: the time of day in UTC, or seconds into the file. */
  timeText(time, digits = 3) {
    if (this.view.zero === null) return time.toFixed(digits);
    return isoTime(this.view.zero + time).slice(11, digits ? 20 + digits : 19);
  }

  draw() {
    const { canvas, pen, view } = this;
    Object.assign(canvas, { width: canvas.clientWidth * devicePixelRatio, height: canvas.clientHeight * devicePixelRatio });
    if (!view || !state.event) return;
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = `11px ${getComputedStyle(canvas).fontFamily}`;
    this.#timeAxis();
    this.#frequencyAxis();
    pen.beginPath();
    pen.rect(Plot.LEFT, 0, this.columns, this.bottom);
    pen.clip();
    if (this.shades) {
      const [left, right] = view.held.map((time) => this.x(time));
      pen.drawImage(this.image, left, this.divide, right - left, this.bottom - this.divide);
    }
    const traces = this.names.map((name) => view.traces.find((trace) => trace.name === name));
    traces.forEach((trace, row) => trace && this.#trace(trace, row));
    for (const other of view.neighbors) this.#mark(other, false);
    this.#mark({ ...state.event, ...view.pick, band: view.band, ...(this.draft?.fresh ? {} : this.draft) }, true);
    if (this.draft?.fresh) this.#mark({ labels: [], predicted: "", ...this.draft }, true);
    traces.forEach((trace, row) => this.#caption(trace, row));
  }

  #text(text, x, y, align = "left", color = "#5a6673") {
    Object.assign(this.pen, { fillStyle: color, textAlign: align }).fillText(text, x, y);
  }

  #timeAxis() {
    const zero = this.view.zero ?? 0;
    const [low, high, most] = [zero + this.start, zero + this.end, this.columns / 105];
    const clock = this.view.zero !== null && (high - low) / most > 1;
    const size = [2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600].find((s) => (high - low) / s <= most) ?? 7200;
    const ticks = clock ? ticksEvery(size, low, high) : roundTicks(low, high, most);
    const digits = Math.max(Math.ceil(-Math.log10(ticks.size) - 1e-9), 0);
    for (const value of ticks.values) {
      const x = this.x(value - zero);
      this.pen.fillStyle = "#e9edf1";
      this.pen.fillRect(x - 0.5, Plot.RIBBON, 1, this.bottom - Plot.RIBBON);
      this.pen.fillStyle = "#9aa3ad";
      this.pen.fillRect(x - 0.5, this.bottom, 1, 4);
      if (x > Plot.LEFT + 26 && x < this.canvas.clientWidth - 32) this.#text(this.timeText(value - zero, digits), x, this.bottom + 16, "center");
    }
    this.#text(this.view.zero === null ? "s" : "UTC", Plot.LEFT - 16, this.bottom + 18, "right");
  }

  #frequencyAxis() {
    const [low, high] = this.view.range;
    const [unit, factor] = high >= 2000 ? ["kHz", 1000] : ["Hz", 1];
    const decades = () => ticksEvery(1, Math.log10(low) - 1, Math.log10(high)).values.flatMap((k) => [1, 2, 5].map((m) => m * 10 ** k));
    const values = this.view.log ? decades() : roundTicks(low, high, (this.bottom - this.divide) / 26).values;
    let last = Infinity;
    for (const value of values.filter((value) => value >= low)) {
      const y = this.y(value);
      if (y < this.divide + 16 || y > last - 13) continue;
      this.#text(brief(value / factor), Plot.LEFT - 7, (last = y) + 4, "right");
      this.pen.fillRect(Plot.LEFT - 4, y - 0.5, 4, 1);
    }
    this.#text(unit, Plot.LEFT - 7, this.divide + 8, "right");
  }

  #caption(trace, row) {
    const y = Plot.RIBBON + row * this.rowHeight + 11;
    const main = this.names[row] === this.view.main && this.names.length > 1;
    const name = [this.names[row] + (main ? "  ▾" : ""), Plot.LEFT + 5, "left", main ? "#0072b2" : "#1c2530"];
    const peak = [trace ? `±${trace.peak}` : "no data", this.canvas.clientWidth - 5, "right"];
    for (const [text, x, align, color] of [name, peak]) {
      Object.assign(this.pen, { strokeStyle: "#fff", lineWidth: 4, textAlign: align }).setLineDash([]);
      this.pen.strokeText(text, x, y);
      this.#text(text, x, y, align, color);
    }
  }

  #trace({ extremes }, row) {
    const { pen } = this;
    const top = Plot.RIBBON + row * this.rowHeight;
    const reach = (this.rowHeight - Plot.CAPTION) / 2;
    const [left, right] = this.view.held.map((time) => this.x(time));
    const width = (right - left) / (extremes.length / 2);
    const y = (value) => top + Plot.CAPTION + reach * (1 - Math.min(Math.max((this.gain * value) / 32767, -1), 1));
    pen.beginPath();
    for (let i = 0; i < extremes.length; i += 2) {
      if (extremes[i] === Plot.GAP) continue;
      const x = left + (i / 2) * width + 0.5;
      const rising = extremes[i] + extremes[i + 1] > (extremes[i - 2] ?? 0) + (extremes[i - 1] ?? 0);
      pen[i && extremes[i - 2] !== Plot.GAP ? "lineTo" : "moveTo"](x, y(extremes[i + rising]));
      pen.lineTo(x, y(extremes[i + !rising]));
    }
    Object.assign(pen, { strokeStyle: "#26323f", lineWidth: 1, lineJoin: "bevel" }).stroke();
  }

  /** Return the pixels that an event's bar takes. */
  bar({ start, end }) {
    return [this.x(start), end === null ? this.x(start) + 40 : Math.max(this.x(end), this.x(start) + 3)];
  }

  #mark(event, own) {
    const { pen } = this;
    const [left, right] = this.bar(event);
    const name = event.rejected ? "rejected" : event.labels.join(", ") || (event.predicted && `${event.predicted}?`) || "";
    const color = own ? "#e4003a" : event.rejected ? fixed.grey : classColor(event.labels[0] ?? event.predicted);
    Object.assign(pen, { fillStyle: color, strokeStyle: color, globalAlpha: own ? 0.3 : 0.25, lineWidth: own ? 1.5 : 1 });
    pen.fillRect(left, 1, right - left, Plot.RIBBON - 3);
    pen.globalAlpha = 0.06;
    if (event.end !== null) pen.fillRect(left, Plot.RIBBON, right - left, this.divide - Plot.RIBBON);
    pen.globalAlpha = 1;
    pen.setLineDash(own ? [] : [3, 3]);
    pen.beginPath();
    for (const x of own && event.end !== null ? [left, right] : [left]) {
      pen.moveTo(x, 1);
      pen.lineTo(x, own || !event.band ? this.bottom : this.divide);
    }
    pen.stroke();
    if (event.band) {
      const [low, high] = [event.band[0], event.band[1] ?? Infinity].map((hertz) => this.y(hertz));
      pen.strokeStyle = own ? "#fff" : "#ffffffb0";
      pen.strokeRect(left, high, right - left, low - high);
    }
    const at = Math.max(left, Plot.LEFT) + 4;
    if (pen.measureText(name).width < right - at) this.#text(name, at, 12, "left", "#1c2530");
  }
}
