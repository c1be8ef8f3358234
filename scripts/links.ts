// Follows the relative links and images of Markdown pages, in the repository and in the package that npm would pack.
import { execSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join, posix } from "node:path";
import { parsePage } from "./markdown.ts";

function packedFiles(root: string): string[] {
  const output = execSync("npm pack --dry-run --json --ignore-scripts", { cwd: root, encoding: "utf8" });
  return JSON.parse(output)[0].files.map(({ path }: { path: string }) => path);
}

/** The result says where a broken link leads, and gives nothing for a good one. `page` is a path inside `root`. */
export function linkChecker(root: string): (page: string, target: string) => string | undefined {
  const packed = packedFiles(root);
  const isPacked = (path: string): boolean =>
    packed.some((file) => file === path || file.startsWith(posix.join(path, "/")));

  return (page, target) => {
    if (/^[a-z]+:/.test(target)) return undefined;
    const [file = "", anchor] = target.split("#").map(decodeURIComponent);
    const path = file ? posix.join(posix.dirname(page), file) : page;
    if (path.startsWith("..") || !existsSync(join(root, path))) return "no such file";
    if (isPacked(posix.normalize(page)) && !isPacked(posix.normalize(path)))
      return "a file that the installed package lacks";
    if (
      anchor &&
      path.endsWith(".md") &&
      !parsePage(readFileSync(join(root, path), "utf8")).anchors.has(anchor)
    )
      return "no such heading";
    return undefined;
  };
}
