// One figure of the last minutes, as a number and an area. Pointing at the area shows the value of that moment.
import { type ReactNode, useState } from "react";
import type { Moment } from "../reports.ts";
import { clock } from "./parts.tsx";

interface PlotProps {
  title: string;
  note: string;
  moments: readonly Moment[];
  figure: Exclude<keyof Moment, "at">;
  format(value: number): string;
}

const HEIGHT = 100;

export function Plot({ title, note, moments, figure, format }: PlotProps): ReactNode {
  const [pointed, setPointed] = useState<number>();
  const points = moments.flatMap(({ [figure]: value }, x) => (value === null ? [] : [{ x, value }]));
  const peak = Math.max(0, ...points.map(({ value }) => value));
  const y = (value: number): number => HEIGHT - 2 - (value / (peak || 1)) * (HEIGHT - 14);
  const line = points.map(({ x, value }) => `${x},${y(value).toFixed(1)}`).join(" ");
  const width = moments.length - 1;
  const shown = points.findLast(({ x }) => x <= (pointed ?? width));
  const isPast = shown && (pointed !== undefined || shown.x < width);
  return (
    <section className={`card plot ${figure}`} aria-label={title}>
      <h2>{title}</h2>
      <p className="figure">
        <strong>{shown ? format(shown.value) : "–"}</strong>
        <span>{isPast ? `at ${clock(moments[shown.x]?.at ?? 0)}` : note}</span>
      </p>
      <svg
        viewBox={`0 0 ${width} ${HEIGHT}`}
        preserveAspectRatio="none"
        role="img"
        aria-label={`${title} over the last five minutes`}
        onPointerLeave={() => setPointed(undefined)}
        onPointerMove={({ clientX, currentTarget }) => {
          const box = currentTarget.getBoundingClientRect();
          setPointed(Math.round(((clientX - box.left) / box.width) * width));
        }}
      >
        <path className="grid" d={[12, 55, 98].map((at) => `M0,${at}H${width}`).join("")} />
        {line && <polygon points={`${points[0]?.x},${HEIGHT} ${line} ${points.at(-1)?.x},${HEIGHT}`} />}
        <polyline points={line} />
        {shown && <path className="dot" d={`M${shown.x},${y(shown.value)}h0`} />}
      </svg>
      <p className="axis">
        <span>5 min ago</span>
        <span>{peak > 0 && `peak ${format(peak)}`}</span>
        <span>now</span>
      </p>
    </section>
  );
}
