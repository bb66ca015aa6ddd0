import { SingleBar } from "cli-progress";

export interface Progress {
  /** `done` is in the unit of the total. */
  update(done: number, users: number): void;
  /** Prints a line above the bar. */
  say(line: string): void;
  stop(): void;
}

/** Shows a progress bar on standard error, if that is a terminal. Without a total it shows a count. */
export function startProgress(total: number | undefined): Progress {
  const bar = new SingleBar({
    format: total ? "{bar} {percentage}%  {users} users, {eta_formatted} left" : "{users} users",
    barCompleteChar: "█",
    barIncompleteChar: "░",
    barsize: 30,
    clearOnComplete: true,
    // The default turns off the terminal's line wrapping, which would stay off after a kill.
    linewrap: true,
  });
  bar.start(total ?? 0, 0, { users: 0 });
  return {
    update: (done, users) => bar.update(done, { users: users.toLocaleString("en") }),
    // When the bar stops, it restores the saved cursor position. So that is saved again after a line.
    say: (line) =>
      void process.stderr.write(process.stderr.isTTY ? `\r\x1b[K${line}\n\x1b7` : `${line}\n`),
    stop: () => bar.stop(),
  };
}
