/** Ends the command with status 1. Its message is printed, so it never quotes what may hold a credential. */
export class Failure extends Error {}

/** The same, with status 2. */
export class UsageError extends Failure {}
