export const DEFAULT_TIME_LIMIT_SECONDS = 60;

/** One hard search must leave time for the others. */
const SHARE_OF_ONE_SEARCH = 0.25;

/** The time that a run of searches may take. */
export class Deadline {
  private readonly end: number;

  constructor(private readonly seconds = DEFAULT_TIME_LIMIT_SECONDS) {
    this.end = performance.now() + seconds * 1000;
  }

  get hasPassed(): boolean {
    return performance.now() >= this.end;
  }

  /** Says when a search that starts now must give up. */
  forOneSearch(): () => boolean {
    const end = Math.min(this.end, performance.now() + this.seconds * 1000 * SHARE_OF_ONE_SEARCH);
    return () => performance.now() >= end;
  }
}
