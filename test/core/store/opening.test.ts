import { expect, test } from "vitest";
import { openDatabase, openWhenFree } from "../../../src/core/store/open.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { tempFolder } from "../../../testkit/stage.ts";

test("a tower waits for a command that has its folder, but not for another tower", async () => {
  const [location, clock] = [{ folder: tempFolder() }, new TestClock()];
  const command = await openDatabase(location);
  const opening = openWhenFree(location, clock);
  await command.close();
  const tower = await clock.during(opening);
  await expect(clock.during(openWhenFree(location, clock))).rejects.toThrow(/in use by another/);
  await tower.close();
});
