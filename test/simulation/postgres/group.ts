// A model of one row of herald.groups, and of the functions in sql/functions/30_groups/ that work on it.
import type { Log, Wants } from "./log.ts";

/** Its arrays are replaced and never changed, so a shallow copy is a backup. */
export class Group {
  readonly wants: Wants;
  seq: number;
  cursor: string | null;
  ahead: readonly number[] = [];
  missed = 0;
  told = 0;
  lostPlace = false;
  openTerms = 0;
  suspect: number | undefined;
  suspectAttempts = 0;

  constructor(log: Log, wants: Wants) {
    this.wants = wants;
    this.seq = log.head;
    this.cursor = log.cursorAt(log.head);
  }

  copy(log: Log): Group {
    return Object.assign(new Group(log, this.wants), this);
  }

  resetIfLost(log: Log): void {
    if (this.#hasPlace(log)) return;
    this.seq = log.prunedSeq;
    this.cursor = log.cursorAt(log.prunedSeq);
    this.ahead = [];
    this.suspect = undefined;
    this.lostPlace = true;
  }

  acknowledge(log: Log, through: number | undefined, ahead: readonly number[], told: number): void {
    this.#moveTo(log, through ?? 0);
    this.ahead = [...new Set([...this.ahead, ...ahead])].filter((seq) => seq > this.seq);
    this.told = Math.max(this.told, told);
  }

  countAttempt(log: Log, seq: number | undefined): number {
    if (!this.lostPlace) this.#moveTo(log, (seq ?? 0) - 1);
    this.suspectAttempts = seq !== undefined && this.suspect === seq ? this.suspectAttempts + 1 : 1;
    this.suspect = this.lostPlace ? undefined : seq;
    return this.suspectAttempts;
  }

  /** Call it before the log is pruned up to `through`. */
  passPruned(log: Log, through: number): void {
    this.resetIfLost(log);
    if (this.seq >= through) return;
    this.missed += log.messages.filter(({ channel }, index) => {
      const seq = log.prunedSeq + index + 1;
      return seq > this.seq && seq <= through && !this.ahead.includes(seq) && this.wants(channel);
    }).length;
    this.seq = through;
    this.cursor = log.cursorAt(through);
  }

  #hasPlace(log: Log): boolean {
    return log.placeOf(this.cursor) === this.seq;
  }

  #moveTo(log: Log, seq: number): void {
    const hasPlace = this.#hasPlace(log);
    this.seq = Math.max(this.seq, seq);
    this.cursor = hasPlace ? log.cursorAt(this.seq) : null;
  }
}
