// Finds the code blocks, links and anchors of a Markdown page.

export interface Block {
  readonly language: string;
  /** The line of the opening fence, from 1. */
  readonly line: number;
  readonly code: string;
}

export interface Page {
  readonly blocks: Block[];
  readonly links: { readonly line: number; readonly target: string }[];
  readonly anchors: Set<string>;
}

/** The anchor that GitHub gives a heading. */
const slug = (heading: string): string =>
  heading
    .replace(/\[([^\]]*)\]\([^)]*\)/g, "$1")
    .trim()
    .toLowerCase()
    .replace(/[^\p{L}\p{N}_ -]/gu, "")
    .replaceAll(" ", "-");

const LINK =
  /\]\(<?([^)\s>]+)|^\s*\[[^\]^]+\]:\s+(\S+)|<(?:a|img|source)\b[^>]*\b(?:href|src|srcset)="([^"]+)"/g;

export function parsePage(text: string): Page {
  const page: Page = { blocks: [], links: [], anchors: new Set() };
  let open: { fence: string; language: string; line: number; lines: string[] } | undefined;
  for (const [index, row] of text.split(/\r?\n/).entries()) {
    const [, fence = "", language = ""] = /^\s*(`{3,}|~{3,})\s*(\w*)/.exec(row) ?? [];
    if (open) {
      if (fence.startsWith(open.fence) && !language) {
        page.blocks.push({ language: open.language, line: open.line, code: open.lines.join("\n") });
        open = undefined;
      } else open.lines.push(row);
    } else if (fence) open = { fence, language, line: index + 1, lines: [] };
    else {
      const heading = /^#{1,6} (.*)/.exec(row)?.[1];
      if (heading) {
        let anchor = slug(heading);
        for (let copy = 1; page.anchors.has(anchor); copy++) anchor = `${slug(heading)}-${copy}`;
        page.anchors.add(anchor);
      }
      for (const [, inline, reference, tag] of row.replace(/`[^`]*`/g, "").matchAll(LINK)) {
        page.links.push({ line: index + 1, target: inline ?? reference ?? tag ?? "" });
      }
    }
  }
  if (open) throw new Error(`The code block at line ${open.line} is never closed.`);
  return page;
}
