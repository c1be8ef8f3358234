// A channel's live rows as a table, in which a cell lights up when it changes.
import { type ReactNode, useEffect, useState } from "react";
import { useHerald, useLiveRows } from "../../../react.ts";
import { counted } from "../../output/wording.ts";
import { Badge, Card, Empty, useFirst } from "./parts.tsx";

const MAX_SHOWN_CHARS = 200;

export const cut = (text: string, most = MAX_SHOWN_CHARS): string =>
  text.length > most ? `${text.slice(0, most)}…` : text;

function Cell({ value, lights }: { value: unknown; lights: boolean }): ReactNode {
  const [isLit] = useState(lights);
  const kind = value === null || value === undefined ? "null" : typeof value;
  return (
    <td className={`${kind}${isLit ? " lit" : ""}`}>
      {cut(typeof value === "string" ? value : JSON.stringify(value ?? null))}
    </td>
  );
}

export function Rows({ channel }: { channel: string }): ReactNode {
  const { rows, status, error } = useLiveRows(useHerald(), channel);
  const [shown, more] = useFirst(rows, 50);
  // The rows of a load are no news, so cells light up only once those have been drawn.
  const [lights, setLights] = useState(false);
  useEffect(() => setLights(status === "live"), [status]);
  const columns = Object.keys(rows[0] ?? {});
  const seen = new Map<string, number>();
  /** The first column is most often the key. Where it is not, rows that share it are told apart by their order. */
  const keyOf = (row: Record<string, unknown>): string => {
    const first = JSON.stringify(row[columns[0] ?? ""]);
    seen.set(first, (seen.get(first) ?? 0) + 1);
    return `${seen.get(first)} ${first}`;
  };
  const aside = (
    <>
      {counted(rows.length, "row")}
      <Badge tone={status === "live" ? "ok" : error ? "fail" : "warn"}>{status}</Badge>
    </>
  );
  return (
    <Card title="Rows" aside={aside}>
      {error && <p className="note fail">{error.message}</p>}
      {status === "live" && !rows.length && <Empty>This channel has no rows.</Empty>}
      <div className="scroll tall">
        <table className="data">
          <thead>
            <tr>
              {columns.map((column) => (
                <th key={column} className={typeof rows[0]?.[column]}>
                  {column}
                </th>
              ))}
            </tr>
          </thead>
          <tbody>
            {shown.map((row) => (
              <tr key={keyOf(row)}>
                {columns.map((column) => (
                  <Cell key={JSON.stringify([column, row[column]])} value={row[column]} lights={lights} />
                ))}
              </tr>
            ))}
          </tbody>
        </table>
        {more}
      </div>
    </Card>
  );
}
