import type { JSX } from "preact";
import type { Figures } from "../api/types.js";
import { formatMinute } from "../ui/format.js";
import { ceilingOf, Plot, type PlotData } from "./plot.js";

interface ChartProps extends PlotData {
  readonly title: string;
  readonly total: Figures;
  /** The index of the bucket that is pointed at. */
  readonly cursor: number | undefined;
  format(value: number): string;
  formatAxis(value: number): string;
  note?(figures: Figures): string;
  onCursor(index: number | undefined): void;
}

/**
 * A chart with totals for the whole window, or for the bucket under the pointer. To the keyboard
 * and to screen readers it is a slider over time.
 */
export function Chart(props: ChartProps): JSX.Element {
  const { title, buckets, series, cursor, format, formatAxis, onCursor } = props;
  const last = buckets.length - 1;
  const position = Math.min(cursor ?? last, last);
  const pointed = cursor === undefined ? undefined : buckets[position];
  const figures = pointed?.figures ?? props.total;
  const ceiling = ceilingOf(props);
  const timeAt = (index: number): string => formatMinute(buckets[index]?.start ?? 0);
  const readings = series.map(({ of, label }) => `${format(figures[of])} ${label}`);
  const moveTo = (index: number): void => onCursor(Math.max(0, Math.min(last, index)));

  function point(event: PointerEvent): void {
    const { left, width } = (event.currentTarget as HTMLElement).getBoundingClientRect();
    moveTo(Math.floor(((event.clientX - left) / width) * buckets.length));
  }

  function step(event: KeyboardEvent): void {
    const next = { ArrowLeft: position - 1, ArrowRight: position + 1, Home: 0, End: last }[
      event.key
    ];
    if (next === undefined) return;
    event.preventDefault();
    moveTo(next);
  }

  return (
    <div class="card chart">
      <div class="bar">
        <h2>{title}</h2>
        <small>{pointed ? timeAt(position) : props.note?.(figures)}</small>
      </div>
      <p class="figures">
        {series.map(({ of, label, tone }) => (
          <span key={of}>
            <strong>{format(figures[of])}</strong> <span class={`key tone-${tone}`}>{label}</span>
          </span>
        ))}
      </p>
      <div class="axes">
        <div class="y-axis" aria-hidden="true">
          <span>{formatAxis(ceiling)}</span>
          <span>{formatAxis(ceiling / 2)}</span>
          <span>0</span>
        </div>
        <div
          class="plot"
          role="slider"
          tabIndex={0}
          aria-label={`${title} over time`}
          aria-valuemin={0}
          aria-valuemax={last}
          aria-valuenow={position}
          aria-valuetext={`${pointed ? timeAt(position) : "In all"}: ${readings.join(", ")}`}
          onPointerDown={point}
          onPointerMove={point}
          onPointerLeave={() => onCursor(undefined)}
          onBlur={() => onCursor(undefined)}
          onKeyDown={step}
        >
          <Plot {...props} ceiling={ceiling} cursor={pointed && position} />
        </div>
        <div class="x-axis" aria-hidden="true">
          <span>{timeAt(0)}</span>
          <span>{timeAt(last)}</span>
        </div>
      </div>
    </div>
  );
}
