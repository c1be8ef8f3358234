// The small pieces that every view is built from.
import { type ReactNode, useState } from "react";
import type { Finding } from "../../doctor/finding.ts";
import { formatDuration } from "../../output/wording.ts";
import { linkTo } from "./place.ts";

export type Tone = Finding["status"] | "info";

export const count = (value: number): string => value.toLocaleString("en-US", { maximumFractionDigits: 1 });

export const ago = (ms: number): string => (ms < 2_000 ? "now" : `${formatDuration(ms)} ago`);

export const clock = (at: number): string => new Date(at).toLocaleTimeString("en-GB");

export const Badge = ({ tone = "skip", children }: { tone?: Tone; children: ReactNode }): ReactNode => (
  <span className={`badge ${tone}`}>{children}</span>
);

export const Empty = ({ children }: { children: ReactNode }): ReactNode => (
  <p className="empty">{children}</p>
);

export function Card({
  title,
  aside,
  children,
}: {
  title: string;
  aside?: ReactNode;
  children: ReactNode;
}): ReactNode {
  return (
    <section className="card" aria-label={title}>
      <header>
        <h2>{title}</h2>
        <div className="aside">{aside}</div>
      </header>
      {children}
    </section>
  );
}

export const ChannelLink = ({ channel, sub }: { channel: string; sub?: string | undefined }): ReactNode => (
  <a className="name" href={linkTo({ view: "channel", channel, sub })}>
    {channel}
  </a>
);

export const ChannelLinks = ({
  channels,
  sub,
}: {
  channels: readonly string[];
  sub?: string | undefined;
}): ReactNode => (
  <span className="chips">
    {[...new Set(channels)].map((channel) => (
      <ChannelLink key={channel} channel={channel} sub={sub} />
    ))}
  </span>
);

/** A heading that starts with `#` is that of a column of numbers. */
export function Table({
  headings,
  rows,
}: {
  headings: string[];
  rows: [key: string, ...cells: ReactNode[]][];
}): ReactNode {
  const classOf = (heading: string): string | undefined => (heading.startsWith("#") ? "number" : undefined);
  return (
    <div className="scroll">
      <table className={headings.length > 4 ? "wide" : undefined}>
        <thead>
          <tr>
            {headings.map((heading) => (
              <th key={heading} className={classOf(heading)}>
                {heading.replace("#", "")}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.map(([key, ...cells]) => (
            <tr key={key}>
              {headings.map((heading, column) => (
                <td key={heading} className={classOf(heading)} data-heading={heading.replace("#", "")}>
                  {cells[column]}
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

/** The first `step` items, and a button that shows as many more. */
export function useFirst<Item>(items: readonly Item[], step: number): [readonly Item[], ReactNode] {
  const [shown, setShown] = useState(step);
  const more = items.length > shown && (
    <button type="button" className="more" onClick={() => setShown(shown + Math.max(step, 50))}>
      Show more ({count(items.length - shown)} left)
    </button>
  );
  return [items.slice(0, shown), more];
}

const MARKS = { ok: "✓", warn: "!", fail: "✕", skip: "–" };

export function Findings({
  findings,
  first = 30,
}: {
  findings: readonly Finding[];
  first?: number;
}): ReactNode {
  const [shown, more] = useFirst([...new Map(findings.map((one) => [one.message, one])).values()], first);
  return (
    <>
      <ol className="findings">
        {shown.map(({ check, status, message, fix }) => (
          <li key={message} className={status}>
            <span className="mark" role="img" aria-label={status}>
              {MARKS[status]}
            </span>
            <b>{check}</b>
            <div>
              {message}
              {fix && <p className="fix">{fix}</p>}
            </div>
          </li>
        ))}
      </ol>
      {more}
    </>
  );
}

/** A field whose text is taken when Enter is pressed. */
export function Ask(props: {
  label: string;
  hint: string;
  action: string;
  value?: string | undefined;
  list?: string;
  onAsk(text: string): void;
}): ReactNode {
  const { label, hint, action, value, list, onAsk } = props;
  return (
    <form
      className="ask"
      onSubmit={(event) => {
        event.preventDefault();
        onAsk(String(new FormData(event.currentTarget).get("text")).trim());
      }}
    >
      <input
        key={value}
        name="text"
        aria-label={label}
        placeholder={hint}
        defaultValue={value}
        list={list}
        autoComplete="off"
        autoCapitalize="off"
        spellCheck={false}
      />
      <button type="submit">{action}</button>
    </form>
  );
}
