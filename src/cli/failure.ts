// The errors that end a command with a message for the user and an exit code.

/** Ends the command with its message and exit code 1. */
export class Failure extends Error {
  readonly exitCode: number = 1;
}

/** The command line is wrong or lacks something, so nothing was done. Exit code 2. */
export class UsageError extends Failure {
  override readonly exitCode: number = 2;
}
