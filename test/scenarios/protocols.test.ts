import { clientNames } from "../support/clients.js";
import { defineScenarios } from "./scenarios.js";

defineScenarios(clientNames);
