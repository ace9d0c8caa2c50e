"""The core of one router: life cycle, scheduler, reconciler, labels, and what protocols see."""
