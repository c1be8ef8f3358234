// What one of the doctor's checks has found.

export interface Finding {
  /** A stable name for scripts, such as `queue`. */
  readonly check: string;
  /** `fail` stops messages. `warn` may. `skip` was not looked at. */
  readonly status: "ok" | "warn" | "fail" | "skip";
  readonly message: string;
  /** How to mend it. */
  readonly fix?: string;
  readonly roundTripMs?: number;
}

export type Report = (finding: Finding) => void;
