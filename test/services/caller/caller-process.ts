import { expect, onTestFinished } from "vitest";
import { startProcess } from "../../support/process.js";

/** `twotier caller` as a real process that may call 127.0.0.1. It is killed when the test ends. */
export async function callerProcess(env: Record<string, string>) {
  const caller = await startProcess("caller", { CALLER_ALLOW_CIDRS: "127.0.0.1", ...env });
  onTestFinished(async () => void (await caller.stop("SIGKILL")));
  async function metric(name: string) {
    const text = await (await fetch(`${caller.url}/metrics`)).text();
    return Number(new RegExp(`^twotier_${name}\\S* (\\S+)$`, "m").exec(text)[1]);
  }
  return {
    ...caller,
    metric,
    messages: () => caller.logs().map(({ msg }) => msg),
    stored: () => expect.poll(() => metric("journal_backlog_bytes"), { timeout: 60_000 }).toBe(0),
    async call(url: string) {
      const reply = await fetch(`${caller.url}/api/v1/calls`, {
        method: "POST",
        body: JSON.stringify({ url }),
      });
      return { status: reply.status, body: await reply.json() };
    },
  };
}
