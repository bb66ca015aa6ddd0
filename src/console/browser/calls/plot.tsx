import type { JSX } from "preact";
import type { Bucket, Figures } from "../api/types.js";

export interface Series {
  readonly of: keyof Figures;
  readonly label: string;
  readonly tone: "main" | "soft" | "warn" | "bad";
}

export interface PlotData {
  /** Bars are stacked. Lines skip the buckets that have no value. */
  readonly kind: "bars" | "lines";
  readonly buckets: readonly Bucket[];
  readonly series: readonly Series[];
}

const HEIGHT = 100;

/** Returns the top of the y axis: a round, even number that no value exceeds. */
export function ceilingOf({ kind, buckets, series }: PlotData): number {
  const heights = buckets.map(({ figures }) =>
    kind === "bars" ? sumOf(series, figures) : Math.max(...series.map(({ of }) => figures[of])),
  );
  const highest = Math.max(2, ...heights);
  const unit = 10 ** Math.floor(Math.log10(highest));
  const candidates = [1, 2, 3, 4, 5, 6, 8].map((step) => step * unit);
  return candidates.find((value) => value >= highest && value % 2 === 0) ?? 10 * unit;
}

/** Each bucket is one unit wide, and the drawing stretches to fit its box. */
export function Plot(props: PlotData & { ceiling: number; cursor?: number }): JSX.Element {
  const { kind, buckets, series, ceiling, cursor } = props;
  const y = (value: number): number => HEIGHT - (value / ceiling) * HEIGHT;

  const bars = ({ of }: Series, level: number): string[] =>
    buckets.map(({ figures }, x) => {
      const base = sumOf(series.slice(0, level), figures);
      return `M${x + 0.12} ${y(base)}h.76V${y(base + figures[of])}h-.76z`;
    });
  const line = ({ of }: Series): string[] =>
    buckets.map(({ figures }, x) => {
      if (figures[of] === 0) return "";
      return `${buckets[x - 1]?.figures[of] ? "L" : "M"}${x + 0.5} ${y(figures[of])}`;
    });
  // A value with no neighbour cannot form a line, so it is drawn as a dot.
  const dots = ({ of }: Series): string[] =>
    buckets.map(({ figures }, x) => {
      const isAlone = !buckets[x - 1]?.figures[of] && !buckets[x + 1]?.figures[of];
      return isAlone && figures[of] > 0 ? `M${x + 0.5} ${y(figures[of])}h0` : "";
    });

  return (
    <svg viewBox={`0 0 ${buckets.length} ${HEIGHT}`} preserveAspectRatio="none" aria-hidden="true">
      <path
        class="grid"
        d={[0, 0.5, 1].map((at) => `M0 ${at * HEIGHT}H${buckets.length}`).join("")}
      />
      {series.map((one, level) => (
        <g key={one.of} class={`tone-${one.tone}`}>
          <path class={kind} d={(kind === "bars" ? bars(one, level) : line(one)).join("")} />
          {kind === "lines" && <path class="dots" d={dots(one).join("")} />}
        </g>
      ))}
      {cursor !== undefined && <path class="cursor" d={`M${cursor + 0.5} 0V${HEIGHT}`} />}
    </svg>
  );
}

function sumOf(series: readonly Series[], figures: Figures): number {
  return series.reduce((sum, { of }) => sum + figures[of], 0);
}
