// uPlot in the page's colours, as wide as its place.
"use strict";

const AXIS_FONT = "12px system-ui, sans-serif";
const DASHED = [6, 4];
const charts = new Set();

const colour = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function repaintCharts() {
  for (const plot of charts) plot.redraw(false, true);
}
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", repaintCharts);
matchMedia("print").addEventListener("change", repaintCharts);

/** Call before the elements that hold charts are thrown away. */
function removeCharts(within) {
  for (const plot of charts) if (within.contains(plot.root)) plot.destroy();
}

function axis(label, options = {}) {
  const line = { stroke: () => colour("grid"), width: 1 };
  return {
    label,
    font: AXIS_FONT,
    labelFont: AXIS_FONT,
    labelSize: 18,
    stroke: () => colour("muted"),
    grid: line,
    ticks: { ...line, size: 4 },
    values: (plot, ticks) => ticks.map((tick) => (tick == null ? "" : figure(tick, "", 8))),
    ...options,
  };
}

function line(label, tone, options = {}) {
  return {
    label,
    stroke: () => colour(tone),
    width: 1.75,
    pxAlign: 0,
    points: { show: false },
    ...options,
  };
}

const held = (label, tone, options) =>
  line(label, tone, { paths: uPlot.paths.stepped({ align: 1 }), ...options });

function dots(label, tone) {
  const points = {
    show: true,
    size: 10,
    width: 1.5,
    stroke: () => colour("card"),
    fill: () => colour(tone),
  };
  return line(label, tone, { paths: () => null, points });
}

const legendEntry = ([label, tone, shape = ""]) =>
  el("li", {}, el("span", { class: `swatch ${shape}`, style: { color: `var(--${tone})` } }), label);

/** Each entry is what `legendEntry` takes, or what it made. */
function legend(entries) {
  const entry = (each) => (each instanceof Node ? each : legendEntry(each));
  return el("ul", { class: "legend" }, entries.filter(Boolean).map(entry));
}

/** Draws a dashed horizontal line. */
const level = (value) => (plot) => {
  const { ctx, bbox } = plot;
  const y = plot.valToPos(value, "y", true);
  if (!(y >= bbox.top && y <= bbox.top + bbox.height)) return;
  ctx.save();
  ctx.strokeStyle = colour("muted");
  ctx.lineWidth = devicePixelRatio;
  ctx.setLineDash([3 * devicePixelRatio, 3 * devicePixelRatio]);
  ctx.beginPath();
  ctx.moveTo(bbox.left, y);
  ctx.lineTo(bbox.left + bbox.width, y);
  ctx.stroke();
  ctx.restore();
};

/** Shows the values under the pointer. */
function readout(xText) {
  const box = el("div", { class: "readout", hidden: true });
  const update = (plot) => {
    const i = plot.cursor.idx;
    box.hidden = i == null || !plot.over.matches(":hover");
    if (box.hidden) return;
    const rows = plot.series
      .map(
        (series, column) =>
          column > 0 &&
          plot.data[column][i] != null &&
          `${series.label}: ${reading(plot.data[column][i])}`,
      )
      .filter(Boolean);
    box.textContent = [xText(plot.data[0][i]), ...rows].join("\n");
    box.classList.toggle("left", plot.cursor.left > plot.over.clientWidth / 2);
  };
  return { hooks: { init: (plot) => plot.over.append(box), setCursor: update } };
}

const labelWidths = new WeakMap();

/** The width of a y axis: enough for the longest label in its group, so that the panes line up. */
function axisWidth(plot, labels) {
  const others = [...charts].filter(
    (other) => other !== plot && other.cursor.sync.key === plot.cursor.sync.key,
  );
  const needed = 14 + 8 * Math.max(4, ...(labels ?? []).map((label) => label.length));
  if (labels && labelWidths.get(plot) !== needed) {
    labelWidths.set(plot, needed);
    queueMicrotask(() => others.forEach((other) => other.redraw(false, true)));
  }
  return Math.max(needed, ...others.map((other) => labelWidths.get(other) ?? 0));
}

const padded = (plot, low, high) => (low == null ? [0, 1] : uPlot.rangeNum(low, high, 0.12, true));

/**
 * One pane. Panes of one `group` share their cursor and zoom; the last has the `x` axis's label.
 * `behind` draws under the series, and `above` over them.
 */
function chart(
  parent,
  { description, height, group, x, y, series, data, behind = [], above = [], zoom = true },
) {
  const place = parent.appendChild(
    el("div", { class: "chart", role: "img", "aria-label": description }),
  );
  const watcher = new ResizeObserver(() => {
    if (place.clientWidth && place.clientWidth !== plot.width)
      plot.setSize({ width: place.clientWidth, height });
  });
  const xAxis = x.label
    ? { size: 24, space: 56, ...x.axis }
    : { size: 4, space: 56, ...x.axis, values: () => [] };
  const plot = new uPlot(
    {
      width: place.clientWidth || 300,
      height,
      padding: [8, 14, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: zoom }, sync: { key: group } },
      scales: { x: { time: false, ...x.scale }, y: { range: padded, ...y.scale } },
      axes: [axis(x.label, xAxis), axis(y.label, { size: axisWidth, space: 22, ...y.axis })],
      series: [{}, ...series],
      plugins: [readout(x.text)],
      hooks: {
        drawAxes: behind,
        draw: above,
        destroy: [() => (watcher.disconnect(), charts.delete(plot))],
      },
    },
    data,
    place,
  );
  watcher.observe(place);
  charts.add(plot);
  return plot;
}

/** The unit that keeps a time axis's numbers short. */
function timeUnit(seconds) {
  if (seconds > 36000) return { name: "h", seconds: 3600 };
  return seconds > 1200 ? { name: "min", seconds: 60 } : { name: "s", seconds: 1 };
}
