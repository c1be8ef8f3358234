// Ways to take a fix out of the source as it is loaded, each of which brings back a bug that a release had.

interface Edit {
  readonly file: string;
  /** It must stand in the file exactly once. */
  readonly text: string;
  readonly replacement: string;
}

export interface Mutation {
  readonly edits: readonly Edit[];
  /** The violation that the bug causes. */
  readonly causes: RegExp;
}

/** A page may then run ahead of the live stream. */
const UNBOUNDED_READS: Edit = {
  file: "src/history/catch-up.ts",
  text: "reader.read(topics, after, until, signal)",
  replacement: "reader.read(topics, after, undefined, signal)",
};

export const MUTATIONS: Record<string, Mutation> = {
  // After a restore, the number belongs to a later message, and the group skips all before it.
  "bare-acknowledgement": {
    edits: [
      {
        file: "src/consumers/group-store.ts",
        text: "herald.acknowledge($1, herald.place_of($2)",
        replacement: "herald.acknowledge($1, herald.number_in($2)",
      },
    ],
    causes: /^group: loss/,
  },
  // A page's last numbers are given out again on other channels, and the live stream passes them with no gap.
  "stream-passes-page": {
    edits: [
      UNBOUNDED_READS,
      {
        file: "src/history/catch-up.ts",
        text: "if (overlap.isMissedBy(live)) this.#giveUp(overlap);",
        replacement: "if (overlap.isMissedBy(live)) overlap.clear();",
      },
    ],
    causes: /: hidden rewind/,
  },
  // A new message is taken for one of the page, since its number is the same and its clock is not ahead.
  "repeat-by-number": {
    edits: [
      UNBOUNDED_READS,
      {
        file: "src/history/overlap.ts",
        text: "if (entry.cursor === next)",
        replacement: `const [[, seq, stamp], [, nextSeq, nextStamp]] = [entry.cursor, next].map((each) => String(each).split("."));
          if (seq === nextSeq && (!stamp || stamp <= nextStamp))`,
      },
    ],
    causes: /: (loss|hidden rewind)/,
  },
  // Other channels carry the stream past the fence of rows that a restore has taken back.
  "fence-by-number": {
    edits: [{ file: "src/live/row-copy.ts", text: "!this.#arrived.has(fence)", replacement: "false" }],
    causes: /: wrong rows: it (is|stays) live/,
  },
  // A page from the ring has the gaps of other readers' topics, with their names.
  "gaps-for-everyone": {
    edits: [{ file: "src/history/entry-index.ts", text: "gapFor(entry, topics)", replacement: "entry" }],
    causes: /: leak/,
  },
};
