// A person's initial, in a colour of their own.
import type { CSSProperties } from "react";
import type { Person } from "../db/schema.ts";

export function Avatar({ person }: { person: Person | undefined }) {
  const hue = [...(person?.id ?? "")].reduce((sum, letter) => sum + letter.charCodeAt(0) * 6, 0) % 360;
  return (
    <span
      className={person ? "avatar" : "avatar nobody"}
      style={{ "--hue": hue } as CSSProperties}
      aria-hidden
    >
      {person?.name[0]}
    </span>
  );
}
