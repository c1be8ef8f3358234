// What one of the doctor's checks has found.

export interface Finding {
  /** A stable name for scripts, such as `queue`. */
  readonly check: string;
  /** `fail` means that messages cannot arrive, `warn` that they might not, and `skip` that nothing was checked. */
  readonly status: "ok" | "warn" | "fail" | "skip";
  readonly message: string;
  /** What the user can do to fix it. */
  readonly fix?: string;
  readonly roundTripMs?: number;
}

export type Report = (finding: Finding) => void;

/** The first failure, or else the first warning. */
export const firstFault = (findings: readonly Finding[]): Finding | undefined =>
  findings.find(({ status }) => status === "fail") ?? findings.find(({ status }) => status === "warn");
