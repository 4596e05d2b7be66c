"""What is read from the AWS configuration: the credential chain, and settings for endpoints."""
