"""Forms of a batch of posteriors that several engines share."""
