/** `twotier/testing`: runs one service inside a test. docs/guides/testing.md is its guide. */
export {
  type Fake,
  type RunningTest,
  startTest,
  type TestCaller,
  type TestClient,
  type TestOptions,
} from "./start-test.js";
