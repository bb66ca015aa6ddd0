/** What to undo, last in first out: at shutdown, or when a start fails halfway. */
export interface Cleanup {
  add(step: () => unknown): void;
  run(): Promise<void>;
}

/** Runs a start, and undoes what it has set up if it throws. */
export async function withCleanup<Started>(
  start: (cleanup: Cleanup) => Promise<Started>,
): Promise<Started> {
  const steps: (() => unknown)[] = [];
  async function run(): Promise<void> {
    const step = steps.pop();
    if (step === undefined) return;
    try {
      await step();
    } finally {
      await run();
    }
  }
  try {
    return await start({ add: (step) => void steps.push(step), run });
  } catch (error) {
    await run();
    throw error;
  }
}
