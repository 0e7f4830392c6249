// What the fit left out, and the bad readings that lie beyond an axis, for the page and the report.
"use strict";

// By kind; a cycle was fitted, not left out. Hatching shows over the tint of a test's phase, and
// its slope tells the kinds apart without colour.
const LEFT_OUT = {
  load: { label: "Left out: load", tone: "load", shape: "rising" },
  bad_readings: { label: "Left out: bad readings", tone: "bad", shape: "falling" },
};
const NARROWEST_BAND = 3; // CSS pixels, so that a load step, which has no length, shows
const HATCH_SPACING = 9; // CSS pixels; wide enough to read a curve through
const BAND_OPACITY = { tint: 0.1, hatch: 0.35, edge: 0.85 };
const ARROW_SIZE = 7; // CSS pixels

/** The stretches that reach into `time`, the x column. `place` turns their times into its unit. */
function leftOutWithin(disturbances, time, place) {
  return disturbances
    .filter(({ kind }) => kind in LEFT_OUT)
    .map(({ kind, start, end }) => ({ ...LEFT_OUT[kind], start: place(start), end: place(end) }))
    .filter(({ start, end }) => end >= time[0] && start <= time.at(-1));
}

/** One entry of a legend for each kind among them. */
const leftOutKeys = (stretches) => [
  ...new Map(
    stretches.map(({ label, tone, shape }) => [label, [label, tone, `hatched ${shape}`]]),
  ).values(),
];

function paintLeftOut(plot, stretches) {
  const { ctx, bbox } = plot;
  const [top, bottom] = [bbox.top, bbox.top + bbox.height];
  const spacing = HATCH_SPACING * devicePixelRatio;
  for (const { tone, shape, start, end } of stretches) {
    if (end < plot.scales.x.min || start > plot.scales.x.max) continue;
    const [from, to] = [Math.max(start, plot.scales.x.min), Math.min(end, plot.scales.x.max)].map(
      (time) => plot.valToPos(time, "x", true),
    );
    const width = Math.round(Math.max(to - from, NARROWEST_BAND * devicePixelRatio));
    const left = Math.round((from + to - width) / 2);
    ctx.save();
    ctx.fillStyle = ctx.strokeStyle = colour(tone);
    ctx.lineWidth = devicePixelRatio;
    ctx.setLineDash([]);
    ctx.globalAlpha = BAND_OPACITY.tint;
    ctx.fillRect(left, top, width, bbox.height);
    ctx.globalAlpha = BAND_OPACITY.edge;
    for (const edge of [left, left + width - devicePixelRatio])
      ctx.fillRect(edge, top, devicePixelRatio, bbox.height);
    ctx.beginPath();
    ctx.rect(left, top, width, bbox.height);
    ctx.clip();
    ctx.beginPath();
    for (let x = left - bbox.height; x < left + width; x += spacing) {
      ctx.moveTo(x, shape === "rising" ? bottom : top);
      ctx.lineTo(x + bbox.height, shape === "rising" ? top : bottom);
    }
    ctx.globalAlpha = BAND_OPACITY.hatch;
    ctx.stroke();
    ctx.restore();
  }
}

/** Calls `visit(value, index)` for each sample of a column that the zoom shows. */
function eachInView(plot, column, visit) {
  const [first, last] = plot.series[0].idxs;
  for (let i = first; i <= last; i++) visit(plot.data[column][i], i);
}

/** The least and the greatest value in view that `counts(column, index)`, or null. */
function extentInView(plot, counts) {
  let [low, high] = [Infinity, -Infinity];
  for (let column = 1; column < plot.data.length; column++)
    eachInView(plot, column, (value, i) => {
      if (value != null && counts(column, i))
        [low, high] = [Math.min(low, value), Math.max(high, value)];
    });
  return low <= high ? [low, high] : null;
}

/** Which edge a value lies beyond: 1 for the upper, -1 for the lower, 0 for neither. */
const edgeOf = (plot, value) =>
  value == null ? 0 : (value > plot.scales.y.max) - (value < plot.scales.y.min);

/** A line that ends a little beyond the axis. A canvas loses a line to a reading like 1e38. */
function clippedLine(plot, column, first, last) {
  const values = plot.data[column];
  if (!values.some((value) => edgeOf(plot, value)))
    return uPlot.paths.linear()(plot, column, first, last);
  const { min, max } = plot.scales.y;
  const stroke = new Path2D();
  for (let i = first; i <= last; i++) {
    if (values[i] == null) continue;
    const value = Math.min(Math.max(values[i], min - (max - min)), max + (max - min));
    const point = [plot.valToPos(plot.data[0][i], "x", true), plot.valToPos(value, "y", true)];
    if (values[i - 1] == null) stroke.moveTo(...point);
    else stroke.lineTo(...point);
  }
  return { stroke };
}

/** An arrowhead at the edge for each value beyond it. Returns whether there were any. */
function paintArrows(plot, column) {
  const { ctx, bbox } = plot;
  const size = ARROW_SIZE * devicePixelRatio;
  let any = false;
  ctx.save();
  ctx.fillStyle = colour("ink");
  eachInView(plot, column, (value, i) => {
    const edge = edgeOf(plot, value);
    if (!edge) return;
    const x = plot.valToPos(plot.data[0][i], "x", true);
    const tip = edge > 0 ? bbox.top : bbox.top + bbox.height;
    ctx.beginPath();
    ctx.moveTo(x, tip);
    for (const side of [-1, 1]) ctx.lineTo(x + (side * size * 2) / 3, tip + edge * size);
    ctx.fill();
    any = true;
  });
  ctx.restore();
  return any;
}

/**
 * The options of a pane whose series number `column` holds readings. Those for which `isBad(index)`
 * do not set the y axis. `key` is an entry of a legend, shown while any lie beyond the axis.
 */
function sparingAxis({ label, series, column, isBad, key, range = padded }) {
  const extent = (plot) =>
    extentInView(plot, (each, i) => each !== column || !isBad(i)) ??
    extentInView(plot, () => true) ?? // zoomed into a burst
    [];
  const arrows = (plot) => {
    const any = paintArrows(plot, column);
    if (key) key.hidden = !any;
  };
  return {
    y: { label, scale: { range: (plot) => range(plot, ...extent(plot)) } },
    series: series.with(column - 1, { ...series[column - 1], paths: clippedLine }),
    above: [arrows],
  };
}

const beyondAxisKey = () =>
  fill(legendEntry(["Bad reading beyond the axis", "ink", "arrow"]), { hidden: true }, []);
