// Remembers the templates that channels have turned out to belong to, so that their loads can be told apart by table.
import { ROOM_PREFIX, TopicMap } from "../core/topics.ts";

/** The table of all channels whose template is not known, or that have none. */
export const UNKNOWN_TABLE = "";

/** It decides only whose turn a load takes, so a template that is out of date does no harm. */
export class Templates {
  readonly #known = new TopicMap<string>();

  of(channel: string): string {
    if (channel.startsWith(ROOM_PREFIX)) return "{rooms}";
    return this.#known.match(channel)[0] ?? UNKNOWN_TABLE;
  }

  learn(template: string | null | undefined): void {
    if (!template) return;
    const pattern = template.replace(/[^.]*\{[^.]*/g, "*");
    this.#known.set(pattern === template ? template : { pattern }, template);
  }
}
