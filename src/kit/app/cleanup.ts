/** The steps that run in reverse order at shutdown, or when a start fails halfway. */
export interface Cleanup {
  add(step: () => unknown): void;
  run(): Promise<void>;
}

/** Calls `start`. If it throws, the cleanup steps that it has added are run. */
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
