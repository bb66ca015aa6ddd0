import { SingleBar } from "cli-progress";

export interface Progress {
  /** `done` is in the unit of the total. */
  update(done: number, users: number): void;
  /** Prints a line above the bar. */
  say(line: string): void;
  stop(): void;
}

/** A bar on standard error if that is a terminal. Without a total it only counts. */
export function startProgress(total: number | undefined): Progress {
  const bar = new SingleBar({
    format: total ? "{bar} {percentage}%  {users} users, {eta_formatted} left" : "{users} users",
    barCompleteChar: "█",
    barIncompleteChar: "░",
    barsize: 30,
    clearOnComplete: true,
    // Cuts a long line, and leaves the terminal's own wrapping on in case of a kill.
    linewrap: true,
  });
  bar.start(total ?? 0, 0, { users: 0 });
  return {
    update: (done, users) => bar.update(done, { users: users.toLocaleString("en") }),
    // The bar ends by going back to the saved cursor, so that is saved again below the line.
    say: (line) =>
      void process.stderr.write(process.stderr.isTTY ? `\r\x1b[K${line}\n\x1b7` : `${line}\n`),
    stop: () => bar.stop(),
  };
}
