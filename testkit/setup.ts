import { beforeEach } from "vitest";
import { requireDatabase } from "./database.ts";

beforeEach(requireDatabase);
